// Secrets that name a secret discovery service.
import { once } from 'node:events';
import { join } from 'node:path';
import test from 'ava';
import { MAX_FETCHERS, SdsRunner } from '#sidecar/extensions/sds/runner.js';
import { DiscoveryServices } from '#support/discovery-services.js';
import { startEngine } from '#support/engine.js';
import { authoritySecret, certificateSecret } from '#support/envoy-plane.js';
import { resourceOf } from '#support/envoy-sources.js';
import { scratchFolder } from '#support/files.js';
import { asOptions, Authority } from '#support/pki.js';
import { getOverTls, handshake } from '#support/tls-files.js';
import { until } from '#support/wire.js';

const authority = await Authority.create('agent');
const TRUST = resourceOf('secrets', { name: 'ROOTCA', ...authoritySecret(authority.pem) });
const ownOf = (secret) => resourceOf('secrets', { name: 'default', ...secret });
const issue = async (commonName) => ownOf(certificateSecret(await authority.issue({ commonName })));

async function startAsking(t) {
  const folder = scratchFolder(t);
  const socket = join(folder, 'agent');
  const agent = new DiscoveryServices([]);
  await once(agent.grpc.listen(socket), 'listening');
  t.teardown(() => agent.grpc.close());
  const proxy = await startEngine(t, { secretFolders: [folder] });
  const tls = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'own' } };
  await proxy.push({
    secrets: [{ name: 'own', sds: { socket, certificate: 'default', trust: 'ROOTCA' } }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0', tls }] }],
  });
  const served = () => proxy.engine.shared.secrets.get('own')?.chain[0].subject;
  return { ...proxy, agent, served };
}

test('a listener waits for both parts of its secret, and then follows its renewals', async (t) => {
  const { engine, agent, portOf, served } = await startAsking(t);
  const client = asOptions(await authority.issue({}));
  agent.set([await issue('first')]);
  await until(() => agent.calls.some(({ requests }) => requests.length > 1));
  t.false(engine.listeners.serving.has('in'));
  agent.set([await issue('first'), TRUST]);
  await until(() => engine.listeners.serving.has('in'));
  t.regex(await getOverTls(portOf('in'), client), /^HTTP/);
  t.is(await getOverTls(portOf('in')), '');
  agent.set([await issue('second'), TRUST]);
  await until(() => served() === 'CN=second');
  t.like(await handshake(portOf('in'), client), { name: 'second' });
});

test('a wrong key and the name of a file are refused, and the last good version stays', async (t) => {
  const { agent, served } = await startAsking(t);
  agent.set([await issue('first'), TRUST]);
  await until(() => served() === 'CN=first');
  const refusals = () =>
    agent.calls.flatMap(({ requests }) =>
      requests.flatMap((one) => one.errorDetail?.message ?? []),
    );
  const [one, other] = [await authority.issue({}), await authority.issue({})];
  agent.set([ownOf(certificateSecret({ ...one, privateKey: other.privateKey }))]);
  const file = { filename: join(scratchFolder(t), 'own.pem') };
  agent.set([ownOf({ tls_certificate: { certificate_chain: file, private_key: file } })]);
  await until(() => refusals().length === 2);
  t.regex(refusals().join('\n'), /does not match the certificate\n.*names a file/);
  t.is(served(), 'CN=first');
});

test('a control plane can name a socket only under --secret-dir', async (t) => {
  const { push } = await startEngine(t, { secretFolders: [scratchFolder(t)] });
  const sds = { socket: join(scratchFolder(t), 'agent'), certificate: 'default' };
  await t.throwsAsync(push({ secrets: [{ name: 'own', sds }] }), {
    message: /^secrets\[own\]\.sds\.socket: .* --secret-dir allows$/,
  });
});

test('a secret past the 1,000th is refused', async (t) => {
  const runner = new SdsRunner({});
  for (let at = 0; at < MAX_FETCHERS; at++) runner.fetchers.set(`s${at}`, {});
  await t.notThrowsAsync(runner.admit({ name: 's0', spec: {} }));
  await t.throwsAsync(runner.admit({ name: 'new', spec: {} }), {
    message: 'at most 1000 secrets can have sds',
  });
});
