// Envoy's active health checks.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';

export function checkOf(cluster: Part): spec.Check | undefined {
  const [check, second] = cluster.parts('health_checks');
  if (check === undefined) return undefined;
  second?.refuse(null, 'only one check is supported');
  const [http, grpc, tcp] = ['http', 'grpc', 'tcp'].map((kind) =>
    check.part(`${kind}_health_check`),
  );
  if ((http ?? grpc ?? tcp) === undefined) check.unsupported();
  const statuses = http
    ?.parts('expected_statuses')
    .map((range) => `${range.number('start')}-${(range.number('end') ?? 0) - 1}`);
  const headers = http
    ?.parts('request_headers_to_add')
    .map(
      (option) =>
        `${option.need('header').text('key')}: ${option.need('header').text('value') ?? ''}`,
    );
  const sent = tcp?.part('send')?.text('text');
  const rules = [
    ...(sent ? [`send-binary ${sent}`] : []),
    ...(tcp?.parts('receive') ?? []).map((one) => `expect binary ${one.text('text')}`),
  ];
  http?.ignore('codec_client_type');
  const method = http?.text('method');
  return {
    http: http && {
      method,
      path: http.text('path'),
      host: http.text('host') ?? cluster.text('name')?.replace(/[^\w.-]/g, '-'),
      statuses: statuses?.join(',') || '200',
      headers: headers?.length ? headers : undefined,
    },
    grpc: grpc && { service: grpc.text('service_name'), authority: grpc.text('authority') },
    tcp: rules.length > 0 ? { rules } : undefined,
    interval: check.number('interval'),
    downInterval: check.number('unhealthy_interval'),
    timeout: check.number('timeout'),
    rise: check.number('healthy_threshold'),
    fall: check.number('unhealthy_threshold'),
    port: check.number('alt_port'),
    initial: 'down',
  };
}
