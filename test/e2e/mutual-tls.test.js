import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import tls from 'node:tls';
import WebSocket from 'ws';
import { startStub } from '#support/control.js';
import { testOnEachDriver } from '#support/engine.js';
import { connectGrpc, startGrpcServer, statusOf } from '#support/grpc.js';
import { send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startSidecar } from '#support/process.js';
import { startWebSocketEcho } from '#support/websocket.js';
import { until } from '#support/wire.js';

const authority = await Authority.create('mesh');
const id = (node) => `spiffe://mesh/${node}`;
const issue = (node) => authority.issue({ names: [id(node)] });
const fingerprint = ({ certificateChain }) => new X509Certificate(certificateChain).fingerprint256;

/** A node's secrets and listener, which marks responses with the version. */
function versioned(node, identity, version, bind, more) {
  const listener = {
    name: 'in',
    binds: [{ address: '127.0.0.1:0', ...bind }],
    httpResponse: [`set-header x-${node} ${version}`],
    defaultCluster: 'app',
    ...more,
  };
  return {
    selector: { nodeIds: [node] },
    secrets: [
      { name: 'own', ...identity },
      { name: 'trust', trustedCa: authority.pem },
    ],
    listeners: [listener],
  };
}

const web = (identity, version) => versioned('web', identity, version);
const api = (identity, version) =>
  versioned(
    'api',
    identity,
    version,
    {
      tls: {
        certificates: [{ secret: 'own' }],
        clientAuth: { ca: 'trust', allowedIds: [id('web')] },
      },
    },
    { routes: [{ match: { pathPrefix: '/test.Echo/' }, cluster: 'grpc' }] },
  );

for (const upgradeProtocol of ['http1', 'http2']) {
  testOnEachDriver(
    `a gRPC stream and a WebSocket by ${upgradeProtocol} outlive a rotation and a listener update`,
    async (t, io) => {
      const stub = await startStub(t);
      const startNode = async (node, resources) => {
        stub.apply(resources);
        const sidecar = await startSidecar(t, [
          '--control',
          stub.address,
          '--node-id',
          node,
          '--io',
          io,
        ]);
        await sidecar.ready();
        return sidecar.portOf('in');
      };
      const app = await startWebSocketEcho(t, ({ headers }, response) =>
        response.end(headers['x-forwarded-client-cert']),
      );
      const apiPort = await startNode('api', {
        ...api(await issue('api'), 1),
        clusters: [{ name: 'app' }, { name: 'grpc', transport: { protocol: 'http2' } }],
        servers: [
          { name: 'app/a', address: app.address },
          { name: 'grpc/a', address: (await startGrpcServer(t)).address },
        ],
      });
      const mutual = { ca: 'trust', certificate: 'own', allowedIds: [id('api')] };
      const port = await startNode('web', {
        ...web(await issue('web'), 1),
        clusters: [
          {
            name: 'app',
            transport: { tls: mutual, upgradeProtocol },
            pool: { key: '%[hdr(x-pool)]' },
          },
        ],
        servers: [{ name: 'app/a', address: `127.0.0.1:${apiPort}` }],
      });

      const chat = connectGrpc(t, port).chat();
      const ended = statusOf(chat);
      const socket = new WebSocket(`ws://127.0.0.1:${port}/`);
      t.teardown(() => socket.terminate());
      await once(socket, 'open');
      let turn = 0;
      const converse = async () => {
        const words = `message ${turn++}`;
        chat.write(words);
        socket.send(words);
        const echoes = await Promise.all([once(chat, 'data'), once(socket, 'message')]);
        t.deepEqual(
          echoes.map(([echo]) => String(echo)),
          [words, words],
        );
      };
      await converse();

      const renewed = { web: await issue('web'), api: await issue('api') };
      stub.apply(api(renewed.api, 2));
      stub.apply(web(renewed.web, 2));
      await until(async () => {
        await converse();
        const { status, headers } = await send(port);
        t.is(status, 200);
        return headers['x-web'] === '2' && headers['x-api'] === '2';
      });

      // Open connections keep the certificates that they began with, so these two make new ones.
      const hash = fingerprint(renewed.web).replaceAll(':', '').toLowerCase();
      t.regex((await send(port, { headers: { 'x-pool': 'new' } })).body, RegExp(`Hash=${hash}`));
      const probe = tls.connect(apiPort, '127.0.0.1', {
        ...asOptions(renewed.web),
        ca: authority.pem,
        checkServerIdentity() {},
      });
      t.teardown(() => probe.destroy());
      await once(
        probe.on('error', () => {}),
        'secureConnect',
      );
      t.is(probe.getPeerCertificate().fingerprint256, fingerprint(renewed.api));

      await converse();
      chat.end();
      socket.close(1000);
      t.is((await once(socket, 'close'))[0], 1000);
      t.is((await ended).code, 0);
    },
  );
}
