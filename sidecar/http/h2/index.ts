// The two muxes of HTTP/2.
export { H2Downstream } from './downstream.js';
export { H2Upstream } from './upstream.js';
