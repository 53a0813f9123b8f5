// Who the client is taken to be, which scheme its request has, and which trailers pass.
import { typed } from '#support/envoy.js';
import { BOTH, headerLines, listenerOf, toApp } from '../http-draws.js';

const ADDRESSES = ['10.1.1.1', '10.2.2.2', '203.0.113.7', '2001:db8::1', '203.0.113.7:80', 'x'];
const TENS = { address_prefix: '10.0.0.0', prefix_len: 8 };
const LOOPBACK = { address_prefix: '127.0.0.0', prefix_len: 8 };
const SHOWN =
  '%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT% %DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%';

function drawDetectors(random) {
  const byHeader = typed('http.original_ip_detection.custom_header.v3.CustomHeaderConfig', {
    header_name: 'X-Real',
    ...random.fields({
      allow_extension_to_set_address_as_trusted: BOTH,
      reject_with_status: [{ code: 'Unauthorized' }, { code: 'OK' }],
    }),
  });
  const byChain = typed('http.original_ip_detection.xff.v3.XffConfig', {
    ...random.pick([
      { xff_num_trusted_hops: random.int(0, 2) },
      { xff_trusted_cidrs: { cidrs: random.pick([[TENS], [LOOPBACK], [TENS, LOOPBACK]]) } },
    ]),
    skip_xff_append: random.maybe(() => random.pick(BOTH)),
  });
  return random.shuffle([byHeader, byChain]).slice(0, random.int(1, 2));
}

function drawDetection(random) {
  const extension = (typed_config, index) => ({ name: `way${index}`, typed_config });
  if (random.chance(0.7))
    return { original_ip_detection_extensions: drawDetectors(random).map(extension) };
  return { use_remote_address: random.pick(BOTH), xff_num_trusted_hops: random.int(0, 2) };
}

function drawRequest(random) {
  const chain = () =>
    random.list(1, 3, () => random.pick(ADDRESSES)).join(random.pick([',', ', ']));
  const table = {
    'x-forwarded-for': [chain],
    'x-real': ADDRESSES,
    'x-forwarded-proto': ['http', 'https', 'other'],
  };
  const http2 = random.chance(0.4);
  if (random.chance(0.7)) return { headers: headerLines(random, table, 0.6, ['x-real']), http2 };
  const headers = { 'x-real': '10.1.1.1' };
  return { method: 'POST', headers, body: 'b', trailers: { sum: '1' }, http2 };
}

export function make(random, world) {
  const http2 = random.chance(0.4);
  const answer = (_, response) => {
    response.write('a');
    response.addTrailers({ sum: '2' });
    response.end();
  };
  world.origin('app', answer, { http2 });
  const trailers = () => random.fields({ enable_trailers: [true, true, false] }, 0.7);
  const options = http2 ? { http2_protocol_options: {} } : { http_protocol_options: trailers() };
  const request_headers_to_add = [{ header: { key: 'client', value: SHOWN } }];
  const scheme = { scheme_to_overwrite: ['http', 'https'], match_upstream: BOTH };
  return {
    listener: listenerOf([toApp(world, { timeout: '0s' }, { request_headers_to_add })], {
      ...drawDetection(random),
      internal_address_config: { cidr_ranges: [TENS] },
      scheme_header_transformation: random.maybe(() => random.fields(scheme, 0.5)),
      http_protocol_options: trailers(),
    }),
    clusters: [world.cluster('app', options)],
    requests: random.list(3, 5, () => drawRequest(random)),
  };
}
