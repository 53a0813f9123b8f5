// What DestinationRule, ServiceEntry, Sidecar and PeerAuthentication can say beyond the task pages.
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { asOptions, Authority } from '#support/pki.js';
import { Peer } from '#support/wire.js';
import { pillionScenario, scenario } from '../rig/scenario.js';

const resource = (kind, name, spec) => ({ kind, metadata: { name }, spec });
const policyFor = (host, trafficPolicy) =>
  resource('DestinationRule', host.replaceAll('.', '-'), { host, trafficPolicy });

/** An entry for the host outside the mesh, which gets the name too. */
function outsideEntry(mesh, host, port, more) {
  mesh.names.add(mesh.outside.address, host);
  return resource('ServiceEntry', host.replaceAll('.', '-'), {
    hosts: [host],
    ports: [{ name: 'only', ...port }],
    resolution: 'STATIC',
    endpoints: [{ address: mesh.outside.address }],
    ...more,
  });
}

async function connect(t, from, name, port) {
  const peer = new Peer(await from.connect(name, port));
  t.teardown(() => peer.socket.destroy());
  return peer;
}

pillionScenario('destinations: HTTP is recognised inside mutual TLS', async (t, { client }) => {
  const { json } = await client.request('http://web:8081/');
  t.regex(json.headers['x-forwarded-client-cert'], /sa\/client/);
});

scenario('destinations: a port without mutual TLS may speak first', async (t, parts) => {
  const { mesh, outside, v1 } = parts;
  const spec = {
    selector: { matchLabels: { app: 'web' } },
    mtls: { mode: 'STRICT' },
    portLevelMtls: { 9000: { mode: 'DISABLE' } },
  };
  await mesh.apply(t, resource('PeerAuthentication', 'web', spec));
  t.is(await (await connect(t, outside, v1.address, 9000)).through('\n'), 'web-v1\n');
  await t.throwsAsync(outside.request(`http://${v1.address}:8080/`));
});

scenario('destinations: every balancer and pool setting serves', async (t, { mesh, client }) => {
  const keepalive = { time: '60s', interval: '10s', probes: 3 };
  const tcp = { maxConnectionDuration: '30s', idleTimeout: '20s', tcpKeepalive: keepalive };
  const warmup = { duration: '10s', aggression: 2, minimumPercent: 5 };
  const policies = [
    { loadBalancer: { simple: 'RANDOM' }, connectionPool: { tcp } },
    { loadBalancer: { simple: 'ROUND_ROBIN', warmup } },
    { loadBalancer: { simple: 'LEAST_REQUEST', warmupDurationSecs: '5s' } },
    { loadBalancer: { consistentHash: { useSourceIp: true, maglev: { tableSize: 257 } } } },
    { connectionPool: { http: { h2UpgradePolicy: 'UPGRADE', maxConcurrentStreams: 5 } } },
    { connectionPool: { http: { useClientProtocol: true } }, retryBudget: { percent: 12.5 } },
    { outlierDetection: { consecutiveGatewayErrors: 2, minHealthPercent: 40 } },
  ];
  for (const policy of policies) {
    await mesh.apply(t, policyFor('web', policy));
    const label = JSON.stringify(policy);
    t.is((await client.request('http://web/')).status, 200, label);
    t.regex(await (await connect(t, client, 'web', 9000)).through('\n'), /^web-/, label);
  }
});

scenario("destinations: a headless service's pod is reached by its address", async (t, parts) => {
  const { mesh, client, v2 } = parts;
  const ports = [{ name: 'tcp', port: 9000 }];
  const spec = { clusterIP: 'None' };
  await mesh.addService(t, { name: 'members', selector: { app: 'web' }, ports, spec });
  t.is(await (await connect(t, client, v2.address, 9000)).through('\n'), 'web-v2\n');
});

scenario('destinations: targetPort moves what passes through', async (t, parts) => {
  const { mesh, client, outside } = parts;
  await outside.serve(
    t,
    http.createServer((_, response) => response.end('moved')),
    7102,
  );
  const port = { number: 7101, targetPort: 7102, protocol: 'HTTP' };
  const more = { resolution: 'NONE', endpoints: undefined };
  await mesh.apply(t, outsideEntry(mesh, 'moved.example', port, more));
  t.is((await client.request('http://moved.example:7101/')).body, 'moved');
});

pillionScenario("destinations: a database's port is plain TCP", async (t, parts) => {
  const { mesh, client } = parts;
  const names = ['mongo', 'mysql', 'redis'];
  const ports = names.map((name, index) => ({ name, port: 7110 + index, targetPort: 9000 }));
  await mesh.addService(t, { name: 'store', selector: { app: 'web' }, ports });
  for (const { port } of ports)
    t.regex(await (await connect(t, client, 'store', port)).through('\n'), /^web-/);
});

scenario('destinations: a PROXY header names the client', async (t, { mesh, client, outside }) => {
  const server = net.createServer();
  await outside.serve(t, server, 7120);
  const entry = outsideEntry(mesh, 'told.example', { number: 7120, protocol: 'TCP' });
  await mesh.apply(t, entry, policyFor('told.example', { proxyProtocol: { version: 'V1' } }));
  const accepted = once(server, 'connection');
  (await connect(t, client, 'told.example', 7120)).write('hello\n');
  const header = await new Peer((await accepted)[0]).through('\r\n');
  t.regex(header, RegExp(`^PROXY TCP4 ${client.address} ${outside.address} \\d+ 7120`));
});

scenario('destinations: TCP is tunnelled through a proxy', async (t, { mesh, client, outside }) => {
  const proxy = http.createServer();
  proxy.on('connect', ({ url }, socket) => socket.write(`HTTP/1.1 200 OK\r\n\r\n${url}\n`));
  await outside.serve(t, proxy, 7130);
  const tunnel = { protocol: 'CONNECT', targetHost: 'db.example', targetPort: 5432 };
  const entry = outsideEntry(mesh, 'proxy.example', { number: 7130, protocol: 'TCP' });
  await mesh.apply(t, entry, policyFor('proxy.example', { tunnel }));
  const peer = await connect(t, client, 'proxy.example', 7130);
  t.is(await peer.through('\n'), 'db.example:5432\n');
});

scenario('destinations: insecureSkipVerify takes any certificate', async (t, parts) => {
  const { mesh, client, outside } = parts;
  const stranger = await (await Authority.create('other')).issue({ names: ['other.example'] });
  const tell = ({ socket }, response) => response.end(socket.servername);
  await outside.serve(t, https.createServer(asOptions(stranger), tell), 7141);
  const port = { number: 7140, targetPort: 7141, protocol: 'HTTP' };
  const tls = { mode: 'SIMPLE', insecureSkipVerify: true };
  await mesh.apply(t, outsideEntry(mesh, 'lax.example', port), policyFor('lax.example', { tls }));
  t.is((await client.request('http://lax.example:7140/')).body, 'lax.example');
  await mesh.apply(t, policyFor('lax.example', { tls: { mode: 'SIMPLE' } }));
  t.is((await client.request('http://lax.example:7140/')).status, 503);
});

scenario('destinations: a Sidecar sends a port to another', async (t, { mesh, client }) => {
  const port = { number: 8080, protocol: 'HTTP', name: 'http' };
  const spec = {
    workloadSelector: { labels: { app: 'web' } },
    ingress: [{ port, defaultEndpoint: '127.0.0.1:8081' }],
    inboundConnectionPool: { http: { http2MaxRequests: 10, idleTimeout: '5s' } },
  };
  await mesh.apply(t, resource('Sidecar', 'web', spec));
  t.is((await client.request('http://web/')).json.from, '127.0.0.1');
});

scenario('destinations: endpoints that come and go fail no request', async (t, parts) => {
  const { mesh, client, v1, v2 } = parts;
  const answers = [];
  let changing = true;
  const load = async () => {
    while (changing) answers.push(await client.request('http://web/', { method: 'POST' }));
  };
  const loads = [load(), load(), load()];
  for (const pod of [v1, v2, v1, v2])
    for (const ready of [false, true]) {
      mesh.setReady(pod, ready);
      await mesh.settle();
    }
  changing = false;
  await Promise.all(loads);
  t.deepEqual([...new Set(answers.map(({ status }) => status))], [200]);
});
