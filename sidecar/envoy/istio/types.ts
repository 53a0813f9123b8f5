// The messages that configure Istio's telemetry, as a Part names their types.

export const IstioType = {
  HttpExchange: 'io.istio.http.peer_metadata.Config',
  TcpExchange: 'tcp.metadataexchange.config.MetadataExchange',
  GrpcStats: 'filters.http.grpc_stats.FilterConfig',
  Stats: 'stats.PluginConfig',
} as const;
