// Real go-control-plane servers drive Pillion, and real Envoy is a client of the control stub.
import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import tls from 'node:tls';
import { promisify } from 'node:util';
import test from 'ava';
import { startStub } from '#support/control.js';
import {
  ADS,
  assignment,
  at,
  cluster,
  listener,
  manager,
  tlsSocket,
  typed,
} from '#support/envoy.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { buildGo } from '#support/go.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { envoyWith } from '#support/peer-configs.js';
import { Authority } from '#support/pki.js';
import { startProgram, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';
import { startXdsServer } from '#support/xds-server.js';

const EXAMPLE = 'deploy/examples/go-control-plane';
const CONNECTIONS = 8;
const ROUNDS = 5;

/** Each answers with its name and the request's x-mark. Gives their ports. */
async function startServers(t) {
  const ports = {};
  for (const name of ['a', 'b', 'c']) {
    const answer = ({ headers }, response) => response.end(`${name} ${headers['x-mark']}`);
    ports[name] = (await startOrigin(t, answer)).port;
  }
  return ports;
}

/** Requests without a pause, on connections that must all last. */
function startLoad(t, port) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: CONNECTIONS });
  const sockets = new Set();
  agent.on('free', (socket) => sockets.add(socket));
  const failures = [];
  let running = true;
  let streak = { body: '', length: 0 };
  const loops = Array.from({ length: CONNECTIONS }, async () => {
    while (running && failures.length === 0) {
      const { status, body } = await send(port, { agent }).catch((error) => ({ body: `${error}` }));
      if (status !== 200) failures.push(`${status} ${body}, after "${streak.body}"`);
      streak = { body, length: streak.body === body ? streak.length + 1 : 1 };
    }
  });
  t.teardown(() => {
    running = false;
    agent.destroy();
  });
  return {
    /** Resolves once many more answers in a row are this one. */
    async settlesOn(body) {
      streak.length = 0;
      await until(() => failures.length > 0 || (streak.body === body && streak.length > 30));
      if (failures.length > 0) throw new Error(`waiting for "${body}": ${failures.join('; ')}`);
    },
    async finish() {
      running = false;
      await Promise.all(loops);
      t.deepEqual(failures, []);
      t.is(sockets.size, CONNECTIONS);
    },
  };
}

const servingFrom = async (sidecar) => (await sidecar.config()).control.serving_from;

/** `clusters` gives each cluster's one server. `more` goes into the route. */
function envoySnapshot({ ports, identity, clusters, target, mark, more }) {
  const filter = manager({ rds: { route_config_name: 'all', config_source: ADS } });
  const secure = listener('secure', ports.secure, filter);
  secure.filter_chains[0].transport_socket = tlsSocket('Downstream', {
    common_tls_context: { tls_certificate_sds_secret_configs: [{ name: 'own', sds_config: ADS }] },
  });
  const route = {
    match: { prefix: '/' },
    route: { cluster: target },
    request_headers_to_add: [{ header: { key: 'x-mark', value: mark } }],
    ...more,
  };
  const tls_certificate = {
    certificate_chain: { inline_string: identity.certificateChain },
    private_key: { inline_string: identity.privateKey },
  };
  return {
    listeners: [listener('in', ports.in, filter), secure],
    routes: [{ name: 'all', virtual_hosts: [{ name: 'any', domains: ['*'], routes: [route] }] }],
    clusters: Object.keys(clusters).map((name) => ({
      name,
      type: 'EDS',
      eds_cluster_config: { eds_config: ADS },
    })),
    endpoints: Object.entries(clusters).map(([name, server]) => assignment(name, [ports[server]])),
    secrets: [{ name: 'own', tls_certificate }],
  };
}

async function startEnvoyMesh(t, protocol, args = []) {
  const authority = await Authority.create('mesh');
  const issue = () => authority.issue({ names: ['shop'] });
  const ports = { ...(await startServers(t)), in: await freePort(), secure: await freePort() };
  const state = {
    ports,
    identity: await issue(),
    clusters: { app: 'a' },
    target: 'app',
    mark: '0',
  };
  let server = await startXdsServer(t, `127.0.0.1:${await freePort()}`);
  let version = 0;
  /** `changes` last, and what `edit` does to the snapshot does not. */
  const push = (changes, edit = () => {}) => {
    const snapshot = envoySnapshot(Object.assign(state, changes));
    edit(snapshot);
    return server.push({ version: String(++version), ...snapshot });
  };
  const flags = ['--control', server.address, '--resources', 'envoy', '--xds', protocol, ...args];
  const boot = async () => {
    const sidecar = await startSidecar(t, flags);
    await sidecar.ready();
    return sidecar;
  };
  const presentsItsCertificate = async () => {
    const socket = tls.connect(ports.secure, '127.0.0.1', { rejectUnauthorized: false });
    await once(socket, 'secureConnect');
    const { fingerprint256 } = socket.getPeerCertificate();
    socket.destroy();
    return fingerprint256 === new X509Certificate(state.identity.certificateChain).fingerprint256;
  };
  const restartServer = async () => (server = await startXdsServer(t, server.address));
  await push();
  return { ports, server, issue, push, boot, presentsItsCertificate, restartServer };
}

async function startExample(t, document) {
  const protos = join(scratchFolder(t), 'pillion.binpb');
  await promisify(execFile)('node_modules/.bin/buf', ['build', '-o', protos]);
  const config = scratchFile(t, JSON.stringify(document), 'mesh.json');
  const flags = ['-listen', '127.0.0.1:0', '-protos', protos, '-config', config];
  const example = startProgram(t, [await buildGo(EXAMPLE), ...flags]);
  const [, address] = await example.printed(/listening on (\S+)\n/);
  const push = (next) => {
    writeFileSync(config, JSON.stringify(next));
    example.signal('SIGHUP');
  };
  return { ...example, address, push };
}

for (const protocol of ['delta', 'sotw']) {
  test.serial(`Envoy's types change under load, and no request fails (${protocol})`, async (t) => {
    const { ports, issue, push, boot, presentsItsCertificate } = await startEnvoyMesh(t, protocol);
    const sidecar = await boot();
    const load = startLoad(t, ports.in);
    await load.settlesOn('a 0');
    for (let round = 1; round <= ROUNDS; round++) {
      const [mark, name] = [String(round), `app${round}`];
      await push({ mark });
      await load.settlesOn(`a ${mark}`);
      // One snapshot adds a cluster, routes to it, and deletes the one in use.
      await push({ clusters: { [name]: 'b' }, target: name });
      await load.settlesOn(`b ${mark}`);
      await push({ clusters: { [name]: 'c' } });
      await load.settlesOn(`c ${mark}`);
      await push({}, ({ clusters, endpoints }) => {
        Object.assign(clusters[0], cluster(name, [ports.a]), {
          type: 'STATIC',
          eds_cluster_config: undefined,
        });
        endpoints.pop();
      });
      await load.settlesOn(`a ${mark}`);
      await push({}, ({ listeners, routes }) => {
        const route_config = structuredClone(routes[0]);
        route_config.virtual_hosts[0].routes[0].request_headers_to_add[0].header.value = 'inline';
        listeners[0] = listener('in', ports.in, manager({ route_config }));
      });
      await load.settlesOn('c inline');
      await push({ clusters: { [name]: 'a' }, identity: await issue() });
      await until(presentsItsCertificate);
      await load.settlesOn(`a ${mark}`);
    }
    await load.finish();
    t.notRegex(sidecar.output(), /rejected/);
  });

  test.serial(`a NACK names the field, and the last copy serves (${protocol})`, async (t) => {
    const { ports, server, push, boot } = await startEnvoyMesh(t, protocol);
    await boot();
    const load = startLoad(t, ports.in);
    const route = { cluster: 'app', hedge_policy: { hedge_on_per_try_timeout: true } };
    await push({ mark: 'refused', more: { route }, clusters: { app: 'b' } });
    const [, reason] = await server.printed(
      RegExp(`NACK ${protocol} \\S+RouteConfiguration: (.*)\n`),
    );
    t.regex(reason, /^routes\[all\]\.virtual_hosts\[0\]\.routes\[0\]\.route\.hedge_policy\b/);
    await load.settlesOn('b 0');
    await push({ mark: 'mended', more: {} });
    await load.settlesOn('b mended');
    await load.finish();
  });

  test.serial(`it boots with the server down, and catches up later (${protocol})`, async (t) => {
    const mesh = await startEnvoyMesh(t, protocol, ['--state-dir', scratchFolder(t)]);
    t.is(await (await mesh.boot()).stop(), 0);
    await mesh.server.stop();
    const sidecar = await mesh.boot();
    t.is(await servingFrom(sidecar), 'snapshot');
    t.true(await mesh.presentsItsCertificate());
    const load = startLoad(t, mesh.ports.in);
    await load.settlesOn('a 0');
    await mesh.restartServer();
    await mesh.push({ clusters: { next: 'b' }, target: 'next', mark: '1' });
    await load.settlesOn('b 1');
    t.is(await servingFrom(sidecar), 'control');
    await load.finish();
  });

  test.serial(`the example serves Pillion's types under load (${protocol})`, async (t) => {
    const ports = await startServers(t);
    const sample = JSON.parse(readFileSync(`${EXAMPLE}/mesh.json`, 'utf8'));
    const binds = [{ address: '127.0.0.1:0' }];
    const document = (name, server, mark, more) => ({
      listeners: [
        {
          ...sample.listeners[0],
          binds,
          default_cluster: name,
          http_request: [`set-header x-mark ${mark}`],
        },
      ],
      clusters: [...sample.clusters, { name }],
      servers: [
        ...sample.servers,
        { name: `${name}/${server}`, address: `127.0.0.1:${ports[server]}`, ...more },
      ],
    });
    const example = await startExample(t, document('v0', 'a', 0));
    const sidecar = await startSidecar(t, ['--control', example.address, '--xds', protocol]);
    await sidecar.ready();
    const load = startLoad(t, await sidecar.portOf('in'));
    await load.settlesOn('a 0');
    for (let round = 1; round <= ROUNDS; round++) {
      for (const [server, mark] of [
        ['b', 'x'],
        ['c', 'x'],
        ['c', 'y'],
      ]) {
        example.push(document(`v${round}`, server, mark));
        await load.settlesOn(`${server} ${mark}`);
      }
    }
    const last = `v${ROUNDS}`;
    example.push(document(last, 'c', 'z', { weight: 70_000 }));
    await example.printed(RegExp(`refused servers\\[${last}/c\\]\\.weight: `));
    await load.settlesOn('c z');
    await load.finish();

    // What has not changed is still there, and the last of a type can be withdrawn.
    const held = async () => JSON.stringify(await sidecar.config());
    t.regex(await held(), /127\.0\.0\.1:8081/);
    example.push({});
    await until(async () => !/127\.0\.0\.1:(8081|0)"/.test(await held()));
  });

  test.serial(`Envoy is accepted as a client of the control stub (${protocol})`, async (t) => {
    const stub = await startStub(t);
    stub.apply({ clusters: [{ name: 'app' }] });
    const admin = await freePort();
    const xds = cluster('xds', [Number(stub.address.split(':')[1])], {
      typed_extension_protocol_options: {
        'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
          'upstreams.http.v3.HttpProtocolOptions',
          { explicit_http_config: { http2_protocol_options: {} } },
        ),
      },
    });
    // With no time limit, only the stub's answers can make Envoy ready.
    const source = { ...ADS, initial_fetch_timeout: '0s' };
    const ads_config = {
      api_type: protocol === 'delta' ? 'DELTA_GRPC' : 'GRPC',
      grpc_services: [{ envoy_grpc: { cluster_name: 'xds' } }],
    };
    const bootstrap = {
      node: { id: 'envoy-1', cluster: 'web', metadata: { app: 'web' } },
      admin: { address: at(admin) },
      static_resources: { clusters: [xds] },
      dynamic_resources: { ads_config, cds_config: source, lds_config: source },
    };
    const file = scratchFile(t, JSON.stringify(bootstrap), 'envoy.json');
    const envoy = startProgram(t, envoyWith(file, 'info'));
    await envoy.printed(/starting workers/);
    await until(async () => (await send(admin, { path: '/ready' })).status === 200);
    const { body } = await send(admin, { path: '/stats?filter=[cl]ds.update_' });
    for (const type of ['cds', 'lds']) {
      t.regex(body, RegExp(`${type}.update_success: 1\n`));
      t.regex(body, RegExp(`${type}.update_rejected: 0\n`));
    }
    t.like(stub.status().sidecars, [{ nodeId: 'envoy-1', labels: ['app=web'], protocol }]);
  });
}
