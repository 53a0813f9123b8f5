// Istio's standard metrics, by the names that overrides give them.
import type { Metric } from '../../../base/series.js';

/** Envoy's, for every histogram whatever its unit. */
export const USUAL_BOUNDS = [
  0.5, 1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 300_000, 600_000,
  1_800_000, 3_600_000,
];

type Description = readonly [type: Metric['type'], help: string];

export const STANDARD_METRICS = {
  requests_total: ['counter', 'Requests that have ended.'],
  request_duration_milliseconds: ['histogram', 'How long a request took.'],
  request_bytes: ['histogram', 'The size of a request, with its head.'],
  response_bytes: ['histogram', 'The size of a response, with its head.'],
  request_messages_total: ['counter', 'gRPC messages from clients.'],
  response_messages_total: ['counter', 'gRPC messages from servers.'],
  tcp_connections_opened_total: ['counter', 'TCP sessions that have begun.'],
  tcp_connections_closed_total: ['counter', 'TCP sessions that have ended.'],
  tcp_sent_bytes_total: ['counter', 'Bytes sent to clients in TCP sessions.'],
  tcp_received_bytes_total: ['counter', 'Bytes received from clients in TCP sessions.'],
} as const satisfies Record<string, Description>;

export type StandardName = keyof typeof STANDARD_METRICS;

export const BUILD: Metric = {
  name: 'istio_build',
  help: 'The version of Istio that this sidecar belongs to.',
  type: 'gauge',
};
