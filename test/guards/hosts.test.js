import { once } from 'node:events';
import net from 'node:net';
import { connect } from 'node:tls';
import test from 'ava';
import { ipEndpoint } from '#sidecar/net/address.js';
import { Chains } from '#sidecar/runtime/ports/chains.js';
import { startEngine } from '#support/engine.js';
import { askH2, connectH2 } from '#support/h2.js';
import { send } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startRules } from '#support/rules.js';
import { Peer } from '#support/wire.js';

const DENIED = [
  ...['ops.example', 'OPS.Example.', 'ops.example:', 'ops.example.:80', 'ops.example:80:80'],
  ...['a.inner.example.', 'dotted.example', 'dotted.example.', 'port.example.:081', '[::1]:80'],
];
const ALLOWED = ['ops.example.org', 'inner.example.', 'port.example.:82', '.', '[::2]'];

const guard = {
  match: {
    hosts: ['ops.example', '*.inner.example', 'dotted.example.', 'port.example:81', '[::1]'],
  },
  cluster: 'app',
  filters: [{ rules: { httpRequest: ['deny'] } }],
};

for (const count of [0, 10]) {
  test(`a route's host matches in every spelling, among ${count} other routes`, async (t) => {
    const others = Array.from({ length: count }, (_, index) => ({
      match: { hosts: [`other${index}.example`] },
      cluster: 'app',
    }));
    const { port, seen } = await startRules(t, { routes: [...others, guard] });
    for (const host of DENIED) t.is((await send(port, { headers: { host } })).status, 403, host);
    for (const host of ALLOWED) t.like(await seen({ headers: { host } }), { host });
    t.is((await askH2(await connectH2(t, port), { ':authority': 'ops.example.' })).status, 403);
  });
}

test('a target in absolute form names no other host than the one that is routed by', async (t) => {
  const { port } = await startRules(t, { routes: [guard] });
  const statusOf = (head) => {
    const socket = net.connect(port, '127.0.0.1');
    t.teardown(() => socket.destroy());
    return new Peer(socket).write(`${head}\r\n\r\n`).status();
  };
  t.is(await statusOf('GET http://OPS.example.:80/ HTTP/1.0'), 403);
  t.is(await statusOf('GET http://ann@ops.example./ HTTP/1.0'), 403);
  t.is(await statusOf('GET http://a@b@ops.example/ HTTP/1.0'), 400);
  t.is(await statusOf('GET http://ops.example/ HTTP/1.1\r\nhost: shop.example'), 400);
});

test("an ACL compares the field's text, as HAProxy's does", async (t) => {
  const { port } = await startRules(t, { httpRequest: ['deny if { hdr(host) -i ops.example }'] });
  t.is((await send(port, { headers: { host: 'ops.example' } })).status, 403);
  t.is((await send(port, { headers: { host: 'ops.example.' } })).status, 200);
});

test("a chain's server name matches with a final dot", (t) => {
  const chains = new Chains([{ listener: 'ops', serverNames: ['ops.example', '*.in.example.'] }]);
  const ends = { source: ipEndpoint('10.0.0.1', 1), destination: ipEndpoint('10.0.0.2', 443) };
  for (const serverName of ['ops.example.', 'a.in.example', 'a.in.example.'])
    t.is(chains.choose(ends, { tls: true, serverName, protocols: [] }), 'ops');
});

test('a server name with a final dot gets the certificate of that name', async (t) => {
  const authority = await Authority.create('sites');
  const names = ['shop.example', 'ops.example'];
  const issue = async (name) => ({ name, ...(await authority.issue({ commonName: name })) });
  const tls = { certificates: names.map((secret) => ({ secret })) };
  const { push, portOf } = await startEngine(t);
  await push({
    secrets: await Promise.all(names.map(issue)),
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0', tls }] }],
  });
  const options = { host: '127.0.0.1', servername: 'ops.example.', rejectUnauthorized: false };
  const socket = connect(portOf('in'), options);
  t.teardown(() => socket.destroy());
  await once(socket, 'secureConnect');
  t.is(socket.getPeerCertificate().subject.CN, 'ops.example');
});
