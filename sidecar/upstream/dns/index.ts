// The part of DNS that asks nameservers, loaded as one.
export { Discovery } from './discovery.js';
export { Resolver } from './resolver.js';
export { SystemResolver } from './system-resolver.js';
