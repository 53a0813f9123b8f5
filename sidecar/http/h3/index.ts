// The two muxes of HTTP/3.
export { H3Downstream } from './downstream.js';
export { H3Upstream } from './upstream.js';
