// Who the client is taken to be, and the headers that the connection manager adds and drops.
import { appCluster, BOTH, headerLines, listenerOf, refusalsOf, toApp } from '../http-draws.js';

const CHAINS = [
  '10.0.0.1',
  '192.0.2.1',
  '10.0.0.1, 192.0.2.1',
  '192.0.2.1,10.0.0.2,10.0.0.3',
  '2001:db8::1',
  'fd00::1',
  'fc00::1',
  '172.16.0.1',
  '192.168.0.1',
  '127.0.0.2',
  '::1',
  '100.64.0.1',
  'junk',
  '10.0.0.1:80',
  '10.0.0.1,',
  '',
];
const SENT = {
  'x-forwarded-proto': ['http', 'https', 'HTTPS', 'junk'],
  'x-forwarded-port': ['81', ''],
  'x-forwarded-host': ['before.test'],
  'x-request-id': ['mine', '', '00000000-0000-4000-8000-000000000000'],
  'x-client-trace-id': ['trace'],
  'x-envoy-internal': ['true', 'false'],
  'x-envoy-external-address': ['192.0.2.9'],
  'x-envoy-original-path': ['/earlier'],
  'x-envoy-original-url': ['http://earlier/'],
  'x-envoy-downstream-service-cluster': ['caller'],
  'x-envoy-downstream-service-node': ['caller-1'],
  'x-envoy-decorator-operation': ['operation'],
  'x-envoy-ip-tags': ['tag'],
  'x-envoy-attempt-count': ['7'],
  'x-forwarded-client-cert': ['By=a;URI=b'],
  'x-secret': ['1'],
  x_under: ['1'],
  via: ['1.1 before'],
  'user-agent': ['ua', ''],
};
const ANSWERED = {
  server: ['app'],
  via: ['1.1 after'],
  'x-request-id': ['theirs'],
  date: ['then'],
  x_under: ['1'],
};
const RANGES = [
  { address_prefix: '10.0.0.0', prefix_len: 8 },
  { address_prefix: '127.0.0.0', prefix_len: 8 },
  { address_prefix: 'fd00::', prefix_len: 8 },
  { address_prefix: '192.0.2.1', prefix_len: 32 },
];
const CERTIFICATES = [
  'SANITIZE',
  'FORWARD_ONLY',
  'APPEND_FORWARD',
  'SANITIZE_SET',
  'ALWAYS_FORWARD_ONLY',
];

export function make(random, world) {
  const answered = headerLines(random, ANSWERED, 0.3);
  const app = appCluster(random, world, (_, response) =>
    response.writeHead(200, Object.fromEntries(answered)).end('app'),
  );
  const fields = random.fields({
    xff_num_trusted_hops: [1, 1, 2, 3],
    skip_xff_append: true,
    internal_address_config: () => ({
      cidr_ranges: random.some(RANGES, random.pick([0, 0.7])),
      unix_sockets: random.maybe(true),
    }),
    generate_request_id: BOTH,
    preserve_external_request_id: true,
    always_set_request_id_in_response: true,
    append_x_forwarded_port: true,
    via: ['1.1 mesh', 'mesh'],
    server_name: ['mine', 'a b'],
    server_header_transformation: ['OVERWRITE', 'APPEND_IF_ABSENT', 'PASS_THROUGH'],
    forward_client_cert_details: CERTIFICATES,
    common_http_protocol_options: () => ({
      headers_with_underscores_action: random.pick(['ALLOW', 'REJECT_REQUEST', 'DROP_HEADER']),
    }),
  });
  const use_remote_address = random.maybe(() => random.chance(0.8), 0.7);
  const route = toApp(world, {}, { match: { prefix: '/a' } });
  const requests = random.list(6, 6, () => ({
    http2: random.chance(0.3),
    path: random.chance(0.85) ? '/a' : '/unrouted',
    headers: [
      ...headerLines(random, { 'x-forwarded-for': CHAINS }, 0.6, ['x-forwarded-for']),
      ...headerLines(random, SENT, 0.12, ['via']),
    ],
  }));
  const refuses =
    fields.common_http_protocol_options?.headers_with_underscores_action === 'REJECT_REQUEST';
  const isRefused = ({ headers }) => refuses && headers.some(([name]) => name === 'x_under');
  return {
    listener: listenerOf([route], {
      host: random.fields({
        include_request_attempt_count: true,
        include_attempt_count_in_response: true,
      }),
      config: random.fields({
        internal_only_headers: () => [random.pick(['x-secret', 'X-Secret'])],
      }),
      use_remote_address,
      ...fields,
    }),
    clusters: [app],
    requests,
    stated: [refusalsOf(requests, isRefused)],
  };
}
