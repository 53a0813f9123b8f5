import { execFile } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { followDockerfile } from '#support/dockerfile.js';
import { cluster, listener, tcpProxy } from '#support/envoy.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { createNetwork } from '#support/namespaces.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, simpleYaml, startPillion, startProgram } from '#support/process.js';
import { until } from '#support/wire.js';
import { podTemplate, WORKLOADS } from '#support/workloads.js';

const run = promisify(execFile);
const read = (file) => readFileSync(file, 'utf8');
const objectsIn = (text) => parseAllDocuments(text).map((document) => document.toJS());
const portAfter = async (program, words) =>
  Number((await program.printed(RegExp(`${words} listening on \\S+:(\\d+)\n`)))[1]);

/** Not collector.test.js's file, which that may be writing. */
const COLLECTOR = resolve('.cache/deploy-collector');
const LOOPBACK = '127.0.0.1:0';
const MANIFEST = JSON.parse(read('package.json'));

let building;
const buildCollector = () =>
  (building ??= run('go', ['build', '-buildvcs=false', '-o', COLLECTOR, '.'], {
    cwd: 'test/interop/collector',
  }));

/** Some builds of kubectl ask the current cluster for its version first, so it gets one of ours. */
async function kustomize(t) {
  const server = await startOrigin(t, (_, response) => response.writeHead(404).end());
  const config = stringify({
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [{ name: 'test', cluster: { server: `http://${server.address}` } }],
    contexts: [{ name: 'test', context: { cluster: 'test' } }],
    'current-context': 'test',
  });
  const env = {
    PATH: process.env.PATH,
    HOME: scratchFolder(t),
    KUBECONFIG: scratchFile(t, config),
  };
  return (await run('kubectl', ['kustomize', 'deploy/kubernetes'], { env })).stdout;
}

/** The tool only warns of a kind that it does not know, so the passes are counted. */
async function validate(t, text) {
  const { stdout } = await run('.cache/kubernetes/bin/kubernetes-validate', [
    ...['--strict', '-k', '1.30', '-k', '1.37'],
    scratchFile(t, text),
  ]).catch((error) => error);
  const lines = stdout.trim().split('\n');
  t.deepEqual(
    lines.filter((line) => !line.includes(' passed for ')),
    [],
  );
  t.is(lines.length, 2 * objectsIn(text).length);
}

async function inject(t, objects, ...flags) {
  const file = scratchFile(t, objects.map((object) => stringify(object)).join('---\n'));
  const { stdout, stderr, code } = await pillion('inject', file, ...flags);
  t.is(code, 0, stderr);
  return stdout;
}

/** Runs an example's own command lines and files. Only addresses and folders are replaced. */
async function startExample(t, { control, sidecar, collector, mesh, collectorConfig }) {
  await buildCollector();
  const otlp = `127.0.0.1:${await freePort()}`;
  const otlpPort = new URL(sidecar.env.OTEL_EXPORTER_OTLP_ENDPOINT).port;
  t.true(collectorConfig.includes(`0.0.0.0:${otlpPort}`));
  const localConfig = scratchFile(t, collectorConfig.replace(`0.0.0.0:${otlpPort}`, otlp));
  const spans = startProgram(t, [
    COLLECTOR,
    ...collector.map((arg) => arg.replace('/etc/collector/collector.yaml', localConfig)),
  ]);

  const origin = await startOrigin(t, (request, response) => {
    if (request.url === '/broken') request.socket.destroy();
    else response.end(`for ${request.headers['x-client']}`);
  });
  const served = scratchFolder(t);
  writeFileSync(
    join(served, 'mesh.yaml'),
    mesh.replace('0.0.0.0:15006', LOOPBACK).replace('127.0.0.1:8080', origin.address),
  );
  const stub = startPillion(t, [
    ...control.map((arg) => arg.replace('/etc/pillion', served)),
    `--listen=${LOOPBACK}`,
  ]);
  const stubPort = await portAfter(stub, 'control:');
  await spans.printed(/Everything is ready/);

  const proxy = startPillion(
    t,
    [
      ...sidecar.args.map((arg) => arg.replace(/\$\((\w+)\)/g, (_, name) => sidecar.env[name])),
      ...[`--control=127.0.0.1:${stubPort}`, `--state-dir=${scratchFolder(t)}`],
      ...[`--health=${LOOPBACK}`, `--admin=${LOOPBACK}`],
    ],
    { ...sidecar.env, OTEL_EXPORTER_OTLP_ENDPOINT: `http://${otlp}` },
  );
  const healthPort = await portAfter(proxy, 'health:');
  const port = await portAfter(proxy, 'inbound is');
  const health = (path) => send(healthPort, { path });
  await until(async () => (await health('/ready')).status === 200);
  t.is((await send(port)).body, 'for 127.0.0.1');
  t.is((await send(port, { path: '/private' })).status, 403);
  return { proxy, port, health, spans, adminPort: await portAfter(proxy, 'admin:') };
}

async function startManifests(t) {
  const objects = objectsIn(await kustomize(t));
  const find = (kind, name) =>
    objects.find((object) => object.kind === kind && object.metadata.name === name);
  const podOf = (name) => podTemplate(find('Deployment', name)).spec;
  const filesOf = (name) => find('ConfigMap', podOf(name).volumes[0].configMap.name).data;
  const [container] = podOf('web').initContainers;
  const env = Object.fromEntries(container.env.map(({ name, value = 'web' }) => [name, value]));
  const [{ port }] = find('Service', 'pillion-control').spec.ports;
  t.true(container.args.includes(`--control=pillion-control:${port}`));
  const example = await startExample(t, {
    control: podOf('pillion-control').containers[0].args,
    collector: podOf('otel-collector').containers[0].args,
    sidecar: { args: container.args, env },
    mesh: filesOf('pillion-control')['mesh.yaml'],
    collectorConfig: filesOf('otel-collector')['collector.yaml'],
  });
  return { ...example, container };
}

test("the built manifests, and what inject makes of each kind, fit Kubernetes' schemas", async (t) => {
  const injected = await inject(t, WORKLOADS, '--control=c:1', '--config-map=m', '--cpu=1');
  await validate(t, `${await kustomize(t)}---\n${injected}`);
});

test("the example's sidecar is what inject makes today, with this version's image", async (t) => {
  const file = 'deploy/kubernetes/app.yaml';
  const flags = /^# pillion inject (.*)$/m.exec(read(file))[1].split(' ');
  t.is((await pillion('inject', file, ...flags)).stdout, read(file));
  t.true(read('deploy/kubernetes/control.yaml').includes(`image: pillion:${MANIFEST.version}\n`));
});

test("the example's mesh passes pillion check, and the Collector accepts its config", async (t) => {
  const checked = await pillion('check', '--partial', 'deploy/kubernetes/config/mesh.yaml');
  t.like(checked, { code: 0, stderr: '' });
  await buildCollector();
  await t.notThrowsAsync(
    run(COLLECTOR, ['validate', '--config=deploy/kubernetes/config/collector.yaml']),
  );
});

test("the manifests' commands serve, answer their probes, and send spans", async (t) => {
  const { container, health, proxy, spans } = await startManifests(t);
  for (const probe of ['startupProbe', 'readinessProbe', 'livenessProbe']) {
    const { path, port } = container[probe].httpGet;
    t.true(container.args.includes(`--health=0.0.0.0:${port}`));
    t.is((await health(path)).status, 200);
  }
  t.is(await proxy.stop(), 0);
  await spans.printed(/service\.name=web[^]*http\.response\.status_code=403/);
});

test("the compose file's commands serve, and its health check passes", async (t) => {
  const { services } = parse(read('deploy/compose.yaml'), { merge: true });
  const mounted = (name) => read(join('deploy', services[name].volumes[0].split(':')[0]));
  const { adminPort } = await startExample(t, {
    control: services['pillion-control'].command,
    collector: services['otel-collector'].command,
    sidecar: { args: services.sidecar.command, env: services.sidecar.environment },
    mesh: mounted('pillion-control'),
    collectorConfig: mounted('otel-collector'),
  });
  const check = services.sidecar.healthcheck.test.slice(2);
  t.is((await pillion(...check, '--timeout=60s', `--admin=127.0.0.1:${adminPort}`)).code, 0);
});

test('the injected init container installs its rules with the capabilities that it has', async (t) => {
  const text = await inject(
    t,
    [WORKLOADS[0]],
    ...['--control=c:1', '--uid=4242', '--exclude-inbound-ports=2222'],
    ...['--exclude-outbound-ports=5432', '--exclude-outbound-ranges=10.9.0.0/16,fd00::/8'],
  );
  const { args, securityContext } = parse(text).spec.initContainers[0];
  const kept = securityContext.capabilities.add.map((name) => `+${name.toLowerCase()}`);
  const confined = ['setpriv', '--no-new-privs', `--bounding-set=-all,${kept.join(',')}`];
  const [pod] = createNetwork(t, 1);
  const inPod = (...words) => run(pod.command()[0], pod.command(...words).slice(1));
  await inPod(...confined, process.execPath, MANIFEST.bin.pillion, ...args);
  // npm puts another program called nft on PATH.
  const { stdout } = await inPod('/usr/sbin/nft', 'list', 'ruleset');
  for (const word of ['4242', '15021', '2222', '5432', '10.9.0.0/16', 'fd00::/8'])
    t.true(stdout.includes(word), word);
});

test("the dashboard's queries parse, and name only metrics and labels of a real scrape", async (t) => {
  const { panels, templating } = JSON.parse(read('deploy/grafana/pillion.json'));
  const queries = panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr));
  const rules = queries.map((query, index) => ({
    record: `query_${index}`,
    expr: query.replaceAll('$__rate_interval', '1m'),
  }));
  const file = scratchFile(t, stringify({ groups: [{ name: 'dashboard', rules }] }));
  t.regex((await run('promtool', ['check', 'rules', file])).stdout, /SUCCESS: [1-9]\d* rules/);

  const { health, port } = await startManifests(t);
  t.is((await send(port, { path: '/broken' })).status, 502);
  let scrape = '';
  await until(async () =>
    /^pillion_snapshot_age/m.test((scrape = (await health('/metrics')).body)),
  );
  for (const query of [...queries, ...templating.list.map(({ query }) => query)]) {
    const grouped = [...query.matchAll(/by \((.*?)\)/g)].flatMap(([, list]) => list.split(', '));
    const labels = grouped.filter((label) => !['job', 'instance'].includes(label));
    for (const [metric] of query.matchAll(/pillion_\w+/g)) {
      const series = RegExp(`^${metric}[{ ].*`, 'm').exec(scrape)?.[0];
      t.truthy(series, metric);
      for (const label of labels) t.true(series?.includes(`${label}="`), `${metric} ${label}`);
    }
  }
});

test('systemd accepts the unit, and its commands start the sidecar and wait for it', async (t) => {
  const unit = read('deploy/systemd/pillion.service');
  const installed = unit.replaceAll('/usr/local/bin/pillion', resolve(MANIFEST.bin.pillion));
  const file = scratchFile(t, installed, 'pillion.service');
  const { stderr } = await run('systemd-analyze', ['verify', file]);
  t.notRegex(stderr, /pillion/);

  const argsOf = (key) => RegExp(`^${key}=\\S+ (.*)$`, 'm').exec(unit)[1].split(' ');
  const origin = await startOrigin(t);
  const config = scratchFile(t, simpleYaml(origin.address));
  const state = scratchFolder(t);
  const sidecar = startPillion(
    t,
    argsOf('ExecStart').map((arg) =>
      arg.replace('/etc/pillion', config).replace('/var/lib/pillion', state),
    ),
    { PILLION_ADMIN: LOOPBACK },
  );
  const admin = `--admin=127.0.0.1:${await portAfter(sidecar, 'admin:')}`;
  t.is((await pillion(...argsOf('ExecStartPost'), admin)).code, 0);
  t.is((await send(await portAfter(sidecar, 'in is'))).status, 200);
});

/** Istio's image is played by a folder with a stand-in for each of its two programs. */
async function checkIstioImage(t, scratch, pillionRoot) {
  const istio = join(scratch, 'istio');
  mkdirSync(join(istio, 'usr/local/bin'), { recursive: true });
  for (const name of ['envoy', 'pilot-agent'])
    writeFileSync(join(istio, 'usr/local/bin', name), `Istio's ${name}`, { mode: 0o755 });
  const images = { ISTIO_IMAGE: istio, PILLION_IMAGE: pillionRoot };
  const options = { context: 'deploy/istio', images };
  const { root } = await followDockerfile(
    'deploy/istio/Dockerfile',
    join(scratch, 'mesh'),
    options,
  );
  t.is(read(join(root, 'usr/local/bin/pilot-agent')), "Istio's pilot-agent");

  const origin = await startOrigin(t, (_, response) => response.end('served'));
  const bootstrap = join(scratch, 'bootstrap.json');
  const resources = {
    listeners: [listener('in', 0, tcpProxy('app'))],
    clusters: [cluster('app', [origin.port])],
  };
  writeFileSync(bootstrap, JSON.stringify({ static_resources: resources }), { mode: 0o644 });
  const user =
    process.getuid() === 0 ? ['setpriv', '--reuid=1337', '--regid=1337', '--clear-groups'] : [];
  const bin = join(root, 'usr/local/bin');
  const proxy = startProgram(
    t,
    [
      ...user,
      'env',
      `--chdir=${root}`,
      `PATH=${bin}`,
      'envoy',
      '-c',
      bootstrap,
      '--concurrency',
      '2',
    ],
    { PILLION_WORKERS: '2' },
  );
  await proxy.printed(/sidecar: started .* native driver/);
  t.is((await send(await portAfter(proxy, 'in is'))).body, 'served');
  t.is(await proxy.stop(), 0);

  const { annotations } = parse(read('deploy/istio/patch.yaml')).spec.template.metadata;
  t.true(
    read('deploy/istio/Dockerfile').includes(`-t ${annotations['sidecar.istio.io/proxyImage']} `),
  );
}

test("the Dockerfiles' steps give a Pillion that serves and traces without root, and one in Envoy's place", async (t) => {
  const scratch = scratchFolder(t);
  chmodSync(scratch, 0o755);
  const { root, env, uid, gid, entrypoint } = await followDockerfile('deploy/Dockerfile', scratch);
  await checkIstioImage(t, scratch, root);
  t.true(uid > 0);
  t.false(existsSync(join(root, 'opt/pillion/node_modules/typescript')));

  const exports = [];
  const origin = await startOrigin(t, (request, response) => {
    exports.push(request.url);
    request.resume().on('end', () => response.end());
  });
  const config = join(scratch, 'mesh.yaml');
  writeFileSync(config, simpleYaml(origin.address), { mode: 0o644 });
  const stub = startPillion(t, ['control', `--config=${config}`, `--listen=${LOOPBACK}`]);
  const control = `--control=127.0.0.1:${await portAfter(stub, 'control:')}`;
  const state = join(root, 'var/lib/pillion');
  const isRoot = process.getuid() === 0;
  const path = env.PATH.split(':').map((folder) => join(root, folder));
  const sidecar = startProgram(
    t,
    [
      ...(isRoot ? ['setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'] : []),
      ...['env', `--chdir=${root}`, `PATH=${path.join(':')}`, ...entrypoint],
      ...['run', control, `--state-dir=${state}`, '--admin=off', '--io=native'],
    ],
    { OTEL_EXPORTER_OTLP_ENDPOINT: `http://${origin.address}` },
  );
  t.is((await send(await portAfter(sidecar, 'in is'))).status, 200);
  t.is(await sidecar.stop(), 0);
  t.true(exports.includes('/v1/traces'));
  t.is(statSync(join(state, 'snapshot.jsonl')).uid, isRoot ? uid : process.getuid());
});
