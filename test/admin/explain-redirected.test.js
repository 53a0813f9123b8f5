// Explaining a request to a sidecar whose connections come by a firewall's redirection.
import test from 'ava';
import { askFiles } from '#sidecar/cli/explain.js';
import { loadChecked } from '#sidecar/config/file-source.js';
import { http } from '#support/envoy-cases/rig.js';
import { at } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';

const answering = (status) =>
  http({ routes: [{ match: { prefix: '/' }, direct_response: { status } }] });
const virtual = (name, address, status) => ({
  name,
  address: { socket_address: { address, port_value: 80 } },
  bind_to_port: false,
  ...answering(status),
});
const LISTENERS = [
  {
    name: 'out',
    address: at(15001),
    traffic_direction: 'OUTBOUND',
    use_original_dst: true,
    ...answering(502),
  },
  {
    name: 'in',
    address: at(15006),
    traffic_direction: 'INBOUND',
    listener_filters: [{ name: 'envoy.filters.listener.original_dst' }],
    ...answering(403),
  },
  virtual('any', '0.0.0.0', 201),
  virtual('service', '198.51.100.7', 202),
];

async function statusOf(t, question) {
  const static_resources = { listeners: LISTENERS, clusters: [{ name: 'app' }] };
  const file = scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json');
  const { resources, problems } = await loadChecked([file], 'whole');
  t.deepEqual(problems, []);
  return (await askFiles(resources, question)).status;
}

test('a request for another machine takes the outbound listener, and then the one for its address and port', async (t) => {
  t.is(await statusOf(t, { url: 'http://198.51.100.7/' }), 202);
  t.is(await statusOf(t, { url: 'http://198.51.100.8/' }), 201);
  t.is(await statusOf(t, { url: 'http://198.51.100.7:81/' }), 502);
});

test('a request for this machine takes the inbound listener, by its address or its name', async (t) => {
  t.is(await statusOf(t, { url: 'http://127.0.0.1:8080/' }), 403);
  t.is(await statusOf(t, { url: 'http://localhost/' }), 403);
});

test("a named listener that takes redirected connections sees the scheme's port, and not its own", async (t) => {
  t.is(await statusOf(t, { url: 'http://web/', listener: 'out' }), 201);
});
