// "Pods" in network namespaces, each an unchanged application behind an intercepting sidecar. It needs root.
import test from 'ava';
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { scratchFile } from '#support/files.js';
import { createNetwork } from '#support/namespaces.js';
import { Authority } from '#support/pki.js';
import { startProgram } from '#support/process.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const PILLION = [process.execPath, here('../../bin/pillion.js')];
const EXAMPLE = readFileSync(here('../../deploy/examples/intercept.yaml'), 'utf8');
const HAS_IPV6 = existsSync('/proc/net/if_inet6');
const ANY = HAS_IPV6 ? '[::]' : '0.0.0.0';

/** Node and the checkout may lie in root's home, so the user may read all. access(2) needs the secure bit for that. */
const asUser = (uid) =>
  `setpriv --reuid ${uid} --regid ${uid} --clear-groups --securebits +no_setuid_fixup
   --inh-caps +dac_read_search --ambient-caps +dac_read_search`.split(/\s+/);

function attempt(host, ...words) {
  const [program, ...args] = host.command(...words);
  return new Promise((resolve) =>
    execFile(program, args, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    ),
  );
}

async function run(host, line, prefix = []) {
  const { code, stdout, stderr } = await attempt(host, ...prefix, ...line.split(' '));
  if (code !== 0) throw new Error(`${line}: ${stderr}`);
  return stdout;
}

const intercept = (host, flags = '') => run(host, `intercept ${flags}`.trim(), PILLION);

/** The applications' answer; else "refused" if nothing listens, or "closed" if the connection is cut. */
async function get(host, address, ...flags) {
  const curl = [
    'curl',
    '-sSvg',
    '--noproxy',
    '*',
    '--max-time',
    '60',
    ...flags,
    `http://${address}/`,
  ];
  const { code, stdout, stderr } = await attempt(host, ...curl);
  if (code === 0) return JSON.parse(stdout);
  if (stderr.includes('Connection refused')) return 'refused';
  return /reset by peer|Empty reply|Broken pipe/.test(stderr) ? 'closed' : stderr;
}

async function startScript(t, host, script, ...args) {
  const program = startProgram(
    t,
    host.command(process.execPath, here(`pods/${script}.js`), ...args),
  );
  if (script !== 'load') await program.printed(/listening/);
  return program;
}

async function startSidecar(t, host, file, { uid = 1337, io = 'native', env } = {}) {
  const flags = ['run', '--config', file, '--io', io, '--access-log', 'stdout'];
  const sidecar = startProgram(t, host.command(...asUser(uid), ...PILLION, ...flags), env);
  await sidecar.printed(/sidecar: started/);
  return sidecar;
}

/** A pod, and a host that stands for all else: the example's servers, and the router. */
async function podAndWorld(t) {
  const [pod, world] = createNetwork(t, 2);
  await run(pod, `ip route add default via ${world.address}`);
  for (const address of ['10.244.1.7', '10.244.2.7'])
    await run(world, `ip address add ${address}/32 dev eth0`);
  if (HAS_IPV6) {
    await run(pod, 'ip address add fd99::1/64 dev eth0 nodad');
    await run(world, 'ip address add fd99::2/64 dev eth0 nodad');
  }
  await Promise.all([startScript(t, pod, 'app', 'pod'), startScript(t, world, 'app', 'world')]);
  return { pod, world, file: scratchFile(t, EXAMPLE.replaceAll("'[::]", `'${ANY}`)) };
}

const [POD, WORLD] = [[{ name: 'pod' }], [{ name: 'world' }]];
/** The pod's and the world's, in each family. */
const ADDRESSES = [['10.99.0.1', '10.99.0.2'], ...(HAS_IPV6 ? [['[fd99::1]', '[fd99::2]']] : [])];

for (const [backend, io, other] of [
  ['nftables', 'native', 'iptables'],
  ['iptables', 'node', 'nftables'],
]) {
  // With no sidecar, what is redirected is refused, and what is left alone is answered.
  test(`${backend}: redirects all but the exclusions, replaces earlier rules, and removes its own`, async (t) => {
    const { pod, world } = await podAndWorld(t);
    const rules = () => run(pod, '/usr/sbin/nft --stateless list ruleset');
    await run(pod, '/usr/sbin/iptables -t nat -A OUTPUT -p udp --dport 5353 -j RETURN');
    await intercept(pod, `--backend ${other}`);
    const flags = `--backend ${backend} --exclude-inbound-ports 8999-9000 --exclude-outbound-ports 9001 --exclude-outbound-ranges 10.244.1.0/24`;
    await intercept(pod, flags);
    const first = await rules();
    await intercept(pod, flags);
    t.is(await rules(), first);
    for (const [own, far] of ADDRESSES) {
      t.is(await get(world, `${own}:9001`), 'refused');
      t.deepEqual(await get(world, `${own}:9000`), POD);
      t.is(await get(pod, `${far}:9000`), 'refused');
      t.deepEqual(await get(pod, `${far}:9001`), WORLD);
      t.deepEqual(await get(pod, `${own}:8080`), POD);
    }
    t.deepEqual(await get(pod, '10.244.1.7:9000'), WORLD);

    await intercept(pod, `--backend ${backend} --ipv6 off --include-outbound-ranges 10.244.0.0/16`);
    t.is(await get(pod, '10.244.1.7:9001'), 'refused');
    t.deepEqual(await get(pod, '10.99.0.2:9000'), WORLD);
    if (HAS_IPV6) t.deepEqual(await get(world, '[fd99::1]:9001'), POD);

    t.is(await intercept(pod, '--remove'), `removed the rules from ${backend}\n`);
    t.is(await intercept(pod, `--remove --backend ${backend}`), 'found no rules to remove\n');
    t.notRegex(await rules(), /pillion/i);
    t.regex(await run(pod, '/usr/sbin/iptables-save -t nat'), /--dport 5353/);
    t.deepEqual(await get(world, '10.99.0.1:9001'), POD);
  });

  test(`${backend}: the example routes, passes through, refuses loops, and can block (${io})`, async (t) => {
    const { pod, world, file } = await podAndWorld(t);
    await intercept(pod, `--backend ${backend}`);
    const sidecar = await startSidecar(t, pod, file, { io });
    t.deepEqual(await get(pod, '10.96.0.10:80'), WORLD);
    await sidecar.printed(/"listener":"outbound-api".*"cluster":"api"/);
    for (const [own, far] of ADDRESSES) {
      const client = (address) => `"client":"${address.replace(/[[\].]/g, '\\$&')}:`;
      t.deepEqual(await get(world, `${own}:8080`), POD);
      await sidecar.printed(RegExp(`"inbound-http".*${client(far)}.*"cluster":"app"`));
      t.deepEqual(await get(world, `${own}:9000`), POD);
      await sidecar.printed(RegExp(`"inbound-other".*${client(far)}.*"cluster":"passthrough"`));
      t.deepEqual(await get(pod, `${far}:9000`), WORLD);
      await sidecar.printed(RegExp(`"outbound-other".*${client(own)}.*"cluster":"passthrough"`));
    }

    const passed = async () => {
      const metrics = await run(pod, 'curl -s --noproxy * http://127.0.0.1:9901/metrics');
      return /^pillion_\w*connections_total\{listener="inbound-other".*/m.exec(metrics)[0];
    };
    const before = await passed();
    for (const port of [15001, 15006]) {
      t.is(await get(pod, `127.0.0.1:${port}`), 'closed');
      for (const [own] of ADDRESSES)
        for (const from of [pod, world]) t.is(await get(from, `${own}:${port}`), 'closed');
    }
    t.is(await passed(), before);
    t.is(await get(world, '10.99.0.1:9901'), 'closed', 'what listens on loopback stays private');

    writeFileSync(file, readFileSync(file, 'utf8').replaceAll(/^ *default_chain.*\n/gm, ''));
    sidecar.signal('SIGHUP');
    while ((await get(pod, '10.99.0.2:9000')) !== 'closed');
    while ((await get(world, '10.99.0.1:9000')) !== 'closed');
    t.deepEqual(await get(pod, '10.96.0.10:80'), WORLD);
    t.deepEqual(await get(world, '10.99.0.1:8080'), POD);
  });

  test(`${backend}: a sidecar with the wrong uid refuses its own connections, and says why (${io})`, async (t) => {
    const { pod, file } = await podAndWorld(t);
    await intercept(pod, `--backend ${backend}`);
    const sidecar = await startSidecar(t, pod, file, { io, uid: 1338 });
    t.is(await get(pod, '10.99.0.2:9000'), 'closed');
    await sidecar.printed(/own connection to 10.99.0.2:9000 was redirected back.*uid 1338/);
    const metrics = await run(pod, 'curl -s --noproxy * http://127.0.0.1:9901/metrics');
    t.regex(metrics, /^pillion_\w*connections_total\{listener="outbound-other"} 1$/m);
  });
}

test('without the privilege it says so', async (t) => {
  const [pod] = createNetwork(t, 1);
  const { code, stderr } = await attempt(pod, ...asUser(1337), ...PILLION, 'intercept');
  t.is(code, 1);
  t.regex(stderr, /^pillion: changing the rules needs CAP_NET_ADMIN.*\n$/);
});

const SERVICES = { web: '10.96.0.1', api: '10.96.0.2', db: '10.96.0.3' };
const id = (service) => `spiffe://mesh/${service}`;

/** Takes mutual TLS from `caller` alone, and reaches the `pods` of `next` in the same way. */
async function meshConfig(authority, service, { caller, next, pods = [] }) {
  const tls = caller && {
    certificates: [{ secret: 'own' }],
    client_auth: { ca: 'mesh', allowed_ids: [id(caller)] },
  };
  const sides = (direction, port, match, cluster, tls) => [
    {
      name: direction,
      direction,
      binds: [{ address: `${ANY}:${port}`, original_destination: true }],
      chains: [{ ...match, listener: cluster }],
    },
    { name: cluster, direction, binds: [{ address: 'internal', tls }], default_cluster: cluster },
  ];
  const onward = {
    name: next,
    transport: { tls: { certificate: 'own', ca: 'mesh', allowed_ids: [id(next)] } },
    servers: pods.map(({ address }, index) => ({ name: `s${index}`, address: `${address}:8080` })),
  };
  return JSON.stringify({
    secrets: [
      { name: 'own', ...(await authority.issue({ names: [id(service)] })) },
      { name: 'mesh', trusted_ca: authority.pem },
    ],
    listeners: [
      // First, so that no request arrives before the application can call out.
      ...(next ? sides('outbound', 15001, { destination_ranges: [SERVICES[next]] }, next) : []),
      ...sides('inbound', 15006, { destination_ports: [8080] }, 'app', tls),
    ],
    clusters: [
      { name: 'app', servers: [{ name: 'local', address: '127.0.0.1:8080' }] },
      ...(next ? [onward] : []),
    ],
  });
}

test('web, api and db talk over mutual TLS in one trace, and a rolling restart fails no request', async (t) => {
  const [world, web, apiA, apiB, db] = createNetwork(t, 5);
  const authority = await Authority.create('mesh');
  const roles = {
    web: { next: 'api', pods: [apiA, apiB] },
    api: { caller: 'web', next: 'db', pods: [db] },
    db: { caller: 'api' },
  };
  const sink = await startScript(t, world, 'sink');
  const startPod = async (host, service, name, backend) => {
    const { next } = roles[service];
    const file = scratchFile(t, await meshConfig(authority, service, roles[service]));
    const env = {
      OTEL_SERVICE_NAME: service,
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `http://${world.address}:4318/v1/traces`,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
      OTEL_TRACES_SAMPLER: 'parentbased_always_off',
      OTEL_BSP_SCHEDULE_DELAY: '50',
    };
    await run(host, `ip route replace default via ${world.address}`);
    await intercept(host, `--backend ${backend}`);
    // The application comes first, as there is no kubelet to keep traffic from a pod that is not ready.
    const app = await startScript(
      t,
      host,
      'app',
      name,
      ...(next ? [`http://${SERVICES[next]}/`] : []),
    );
    return { app, sidecar: await startSidecar(t, host, file, { env }) };
  };
  const replicas = [
    { host: apiA, name: 'a', backend: 'nftables' },
    { host: apiB, name: 'b', backend: 'iptables' },
  ];
  const running = await Promise.all([
    ...replicas.map(({ host, name, backend }) => startPod(host, 'api', `${name}1`, backend)),
    startPod(web, 'web', 'web', 'auto'),
    startPod(db, 'db', 'db', 'auto'),
  ]);

  const [traceId, rootId] = ['ab'.repeat(16), 'cd'.repeat(8)];
  const answer = await get(
    world,
    `${web.address}:8080`,
    '-H',
    `traceparent: 00-${traceId}-${rootId}-01`,
  );
  t.deepEqual(
    answer.map(({ caller }) => caller),
    [undefined, id('web'), id('api')],
  );
  t.is(
    await get(world, `${db.address}:8080`),
    'closed',
    'plain text does not get past the sidecar',
  );

  // Five listeners were passed, and each gives a server span (2) and a client span (3).
  await sink.printed(RegExp(`(${traceId}.*"kind":[23][^]*?){10}`));
  const spans = sink
    .output()
    .match(/^\{.*"kind":[23].*/gm)
    .map((line) => JSON.parse(line));
  const childOf = (parent) =>
    spans.find((span) => span.traceId === traceId && span.parentSpanId === parent);
  const line = [];
  for (let span = childOf(rootId); span; span = childOf(span.spanId)) line.push(span.service);
  t.is(line.join(' '), 'web web web web api api api api db db');

  const load = await startScript(t, world, 'load', `http://${web.address}:8080/`);
  for (const { name } of replicas) await load.printed(RegExp(`steady: web ${name}1 db`));
  for (const [index, { host, name, backend }] of replicas.entries()) {
    t.is(await running[index].sidecar.stop(), 0);
    await running[index].app.stop();
    await startPod(host, 'api', `${name}2`, backend);
    await load.printed(RegExp(`steady: web ${name}2 db`));
  }
  await load.stop();
  t.regex(load.output(), /^failures: \[]$/m);
});
