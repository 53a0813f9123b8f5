// Istio's ALPN filter, by which a server's sidecar learns from the TLS hello that HTTP will follow.
import type { ServerAlpn } from '../../model/generated/types.js';
import type { Part } from '../config/part.js';
import { optional } from '../config/site.js';

/** No server is ever spoken to in HTTP/1.0, so the offer for that has no use. */
export function serverAlpnOf(config: Part): ServerAlpn {
  const entries = config.parts('alpn_override').map((entry) => ({
    protocol: entry.text('upstream_protocol'),
    offer: optional(entry.texts('alpn_override')),
  }));
  return {
    http1: entries.find(({ protocol }) => protocol === 'HTTP11')?.offer,
    http2: entries.find(({ protocol }) => protocol === 'HTTP2')?.offer,
  };
}
