// Envoy's resources from the files of config sources.
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { replaceFile } from '#support/discovery-services.js';
import { certificateSecret, startUnderAgent } from '#support/envoy-plane.js';
import { answering, fileOf, secured, startBootstrap } from '#support/envoy-sources.js';
import { listener, manager } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { send } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { handshake } from '#support/tls-files.js';
import { until } from '#support/wire.js';

const authority = await Authority.create('files');
const fromFile = (path) => ({ path_config_source: { path } });
const saying = (name, text) => listener(name, 0, manager({ route_config: answering(text) }));
const bodyAt = async (port) => (await send(port)).body;

/** Gives a secret that names the files. */
async function writePair(folder, commonName) {
  const { certificateChain, privateKey } = await authority.issue({ commonName });
  const [cert, key] = [join(folder, 'tls.crt'), join(folder, 'tls.key')];
  replaceFile(cert, certificateChain);
  replaceFile(key, privateKey);
  const pair = { certificate_chain: { filename: cert }, private_key: { filename: key } };
  return { name: 'own', tls_certificate: pair };
}

function check(bootstrap) {
  const found = { problems: [], notices: [] };
  translateStatic(JSON.stringify(bootstrap), 'envoy.json', found.problems, found.notices);
  return found;
}

test("a ConfigMap's swapped link brings new listeners, and a bad file keeps the last good ones", async (t) => {
  const folder = scratchFolder(t);
  const swapIn = (version, content) => {
    mkdirSync(join(folder, version));
    replaceFile(join(folder, version, 'lds.yaml'), content);
    symlinkSync(version, join(folder, '..next'));
    renameSync(join(folder, '..next'), join(folder, '..data'));
  };
  const path = join(folder, 'lds.yaml');
  swapIn('..1', fileOf('listeners', saying('in', 'one'), saying('old', 'old')));
  symlinkSync('..data/lds.yaml', path);
  const sidecar = await startBootstrap(t, { dynamic_resources: { lds_config: fromFile(path) } });
  const port = sidecar.portOf('in');
  t.is(await bodyAt(port), 'one');
  t.is(sidecar.source.servingFrom, 'control');

  swapIn('..2', 'resources:\n  - name: [\n');
  await until(() => sidecar.source.rejections.length > 0);
  t.regex(sidecar.source.rejections[0], /lds\.yaml:3:1 /);
  t.is(await bodyAt(port), 'one');

  swapIn('..3', fileOf('listeners', saying('in', 'two')));
  await until(() => sidecar.source.rejections.length === 0);
  t.is(await bodyAt(port), 'two');
  t.deepEqual([...sidecar.engine.listeners.serving.keys()], ['in']);
});

test('a file that a trusted file names may name certificates, which rotate', async (t) => {
  const folder = scratchFolder(t);
  const [lds, sds] = [join(folder, 'lds.json'), join(folder, 'sds.json')];
  replaceFile(sds, fileOf('secrets', await writePair(folder, 'first')));
  replaceFile(lds, fileOf('listeners', secured('in', 'own', fromFile(sds))));
  const sidecar = await startBootstrap(t, { dynamic_resources: { lds_config: fromFile(lds) } });
  t.like(await handshake(sidecar.portOf('in')), { name: 'first' });
  await writePair(folder, 'second');
  await until(() => sidecar.messages.some((one) => one.includes('has been read again')));
  t.like(await handshake(sidecar.portOf('in')), { name: 'second' });
});

test('two files can each have a secret of one name', async (t) => {
  const folder = scratchFolder(t);
  const listeners = [];
  for (const commonName of ['a', 'b']) {
    const secret = certificateSecret(await authority.issue({ commonName }));
    replaceFile(join(folder, commonName), fileOf('secrets', { name: 'own', ...secret }));
    listeners.push(secured(commonName, 'own', fromFile(join(folder, commonName))));
  }
  const { portOf } = await startBootstrap(t, { static_resources: { listeners } });
  for (const name of ['a', 'b']) t.like(await handshake(portOf(name)), { name });
});

test('routes whose file is empty are not waited for', async (t) => {
  const path = join(scratchFolder(t), 'rds.yaml');
  writeFileSync(path, '');
  const rds = { route_config_name: 'all', config_source: fromFile(path) };
  const listeners = [listener('in', 0, manager({ rds }))];
  const { portOf, source } = await startBootstrap(t, { static_resources: { listeners } });
  t.is((await send(portOf('in'))).status, 404);
  replaceFile(path, fileOf('routes', { name: 'all', ...answering('here') }));
  await until(() => source.rejections.length === 0);
  t.is(await bodyAt(portOf('in')), 'here');
});

test('a pushed resource names a file only under --secret-dir, and that file is no more trusted', async (t) => {
  const [allowed, other] = [scratchFolder(t), scratchFolder(t)];
  const secret = fileOf('secrets', await writePair(other, 'private'));
  for (const folder of [allowed, other]) replaceFile(join(folder, 'sds.json'), secret);
  symlinkSync(join(other, 'sds.json'), join(allowed, 'link.json'));
  const { push, source, serving } = await startUnderAgent(t, { secretFolders: [allowed] });
  const name = (path) => push('listeners', [secured('in', 'own', fromFile(path))]);
  for (const path of [join(other, 'sds.json'), join(other, 'absent'), join(allowed, 'link.json')])
    t.regex(await name(path), /path_config_source: .* --secret-dir allows$/);
  t.is(await name(join(allowed, 'sds.json')), '');
  await until(() => source.rejections.some((one) => /tls\.crt is not under a folder/.test(one)));
  replaceFile(join(allowed, 'sds.json'), fileOf('secrets', await writePair(allowed, 'open')));
  t.like(await handshake(await serving('in')), { name: 'open' });
});

test('check refuses a file that is absent, and only notes one that is empty', (t) => {
  const path = join(scratchFolder(t), 'cds.yaml');
  const bootstrap = { dynamic_resources: { cds_config: { path } } };
  t.regex(check(bootstrap).problems.join(), /cds_config\.path: .*cds\.yaml does not exist$/);
  writeFileSync(path, '');
  t.like(check(bootstrap), { problems: { length: 0 }, notices: [`${path}  is empty`] });
});

test('check gives a fault the line that it has in its own file', (t) => {
  const folder = scratchFolder(t);
  const [cds, eds] = [join(folder, 'cds.yaml'), join(folder, 'eds.yaml')];
  const type = '"@type": type.googleapis.com/envoy.config';
  writeFileSync(
    cds,
    `resources:
  - ${type}.cluster.v3.Cluster
    name: app
    type: EDS
    eds_cluster_config: { eds_config: { path: ${eds} } }
  - ${type}.cluster.v3.Cluster
    name: other
    type: EDS
    eds_cluster_config: { eds_config: { path: ${eds}.absent } }`,
  );
  writeFileSync(eds, `resources:\n  - ${type}.endpoint.v3.ClusterLoadAssignment\n    endpoint: []`);
  const { problems } = check({ dynamic_resources: { cds_config: fromFile(cds) } });
  t.deepEqual(
    problems.map((one) => one.split(':', 2).join(':')),
    [`${cds}:9`, `${eds}:3`],
  );
  t.regex(problems[1], /did you mean "endpoints"/);
});
