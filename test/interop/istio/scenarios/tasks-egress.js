// Istio's tasks on traffic that leaves the mesh. A title begins with the name of the task's page.
import http from 'node:http';
import https from 'node:https';
import { asOptions } from '#support/pki.js';
import { Peer } from '#support/wire.js';
import { App } from '../rig/app.js';
import { greeterOf, resource, statusOf } from '../rig/resources.js';
import { scenario } from '../rig/scenario.js';
import { createSite } from '../rig/site.js';

const NAME = 'news.example.test';
const NAMES = [NAME, 'en.wiki.test', 'de.wiki.test'];
const HTTP = { number: 80, name: 'http', protocol: 'HTTP' };
const HTTPS = { number: 443, name: 'https', protocol: 'HTTPS' };
const REGISTRY_ONLY = { outboundTrafficPolicy: { mode: 'REGISTRY_ONLY' } };

const entry = (spec) =>
  resource('ServiceEntry', 'news', { hosts: [NAME], resolution: 'DNS', ...spec });

/** Serves HTTP and HTTPS outside the mesh. `trusting` has the options of a request to it. */
async function startSite(t, mesh, tls) {
  const site = await createSite(mesh, ...NAMES);
  const app = new App('outside');
  const secure = https.createServer({ ...site.server, ca: site.ca, ...tls });
  mesh.names.add(mesh.outside.address, ...NAMES);
  await mesh.outside.serve(t, app.httpServer(), 80);
  await mesh.outside.serve(t, app.httpServer(secure), 443);
  return { ...site, app, trusting: { tls: { ca: site.ca } } };
}

/** Has the site say what the TLS handshake of a request to /tls told it. */
function reportTls(t, site) {
  site.app.handle(t, '/tls', ({ socket }, response) => {
    const visitor = socket.getPeerCertificate().subject?.CN ?? 'nobody';
    response.end(`${visitor} asked for ${socket.servername}`);
  });
}

scenario(
  'egress-control: unknown hosts pass until the mesh forbids it',
  async (t, { mesh, client }) => {
    const site = await startSite(t, mesh);
    const statuses = async () => [
      await statusOf(client, `http://${NAME}/`),
      await statusOf(client, `https://${NAME}/`, site.trusting),
    ];
    t.deepEqual(await statuses(), [200, 200]);
    await mesh.configure(t, REGISTRY_ONLY);
    t.deepEqual(await statuses(), [502, 'closed']);
    await mesh.apply(t, entry({ ports: [HTTP, HTTPS] }));
    t.deepEqual(await statuses(), [200, 200]);
    t.is(await statusOf(client, 'https://en.wiki.test/', site.trusting), 'closed');
  },
);

scenario('egress-control: routing rules apply to an external host', async (t, { mesh, client }) => {
  const site = await startSite(t, mesh);
  site.app.handle(t, '/never', () => {});
  const route = [{ destination: { host: NAME } }];
  await mesh.apply(
    t,
    entry({ ports: [HTTP] }),
    resource('VirtualService', 'news', { hosts: [NAME], http: [{ route, timeout: '0.2s' }] }),
  );
  t.is(await statusOf(client, `http://${NAME}/never`), 504);
});

scenario(
  'egress-tls-origination: the sidecar adds TLS, and checks the server',
  async (t, { mesh, client }) => {
    const site = await startSite(t, mesh);
    reportTls(t, site);
    const trusting = (caCertificates) =>
      resource('DestinationRule', 'news', {
        host: NAME,
        trafficPolicy: {
          portLevelSettings: [{ port: { number: 80 }, tls: { mode: 'SIMPLE', caCertificates } }],
        },
      });
    await mesh.apply(
      t,
      entry({ ports: [{ ...HTTP, targetPort: 443 }, HTTPS] }),
      trusting(site.files.ca),
    );
    t.like(await client.request(`http://${NAME}/tls`), {
      status: 200,
      body: `nobody asked for ${NAME}`,
    });
    t.is(await statusOf(client, `https://${NAME}/`, site.trusting), 200);
    await mesh.apply(t, trusting((await createSite(mesh, NAME)).files.ca));
    t.is(await statusOf(client, `http://${NAME}/tls`), 503);
  },
);

scenario(
  'egress-tls-origination: a Secret has the client certificate',
  async (t, { mesh, client }) => {
    const site = await startSite(t, mesh, { requestCert: true });
    reportTls(t, site);
    const data = {
      'tls.crt': btoa(site.visitor.cert),
      'tls.key': btoa(site.visitor.key),
      'ca.crt': btoa(site.ca),
    };
    await mesh.apply(t, { kind: 'Secret', metadata: { name: 'visitor' }, data });
    await mesh.apply(
      t,
      entry({ ports: [{ ...HTTP, targetPort: 443 }] }),
      resource('DestinationRule', 'news', {
        workloadSelector: { matchLabels: { app: 'client' } },
        host: NAME,
        trafficPolicy: { tls: { mode: 'MUTUAL', credentialName: 'visitor', sni: NAME } },
      }),
    );
    t.like(await client.request(`http://${NAME}/tls`), {
      status: 200,
      body: `visitor asked for ${NAME}`,
    });
  },
);

scenario('wildcard-egress-hosts: one entry opens a domain', async (t, { mesh, client }) => {
  const { trusting } = await startSite(t, mesh);
  await mesh.configure(t, REGISTRY_ONLY);
  await mesh.apply(t, entry({ hosts: ['*.wiki.test'], resolution: 'NONE', ports: [HTTP, HTTPS] }));
  t.is(await statusOf(client, 'https://en.wiki.test/', trusting), 200);
  t.is(await statusOf(client, 'https://de.wiki.test/', trusting), 200);
  t.is(await statusOf(client, 'http://de.wiki.test/'), 200);
  t.is(await statusOf(client, `https://${NAME}/`, trusting), 'closed');
});

scenario(
  'egress-kubernetes-services: a Service stands for an external host',
  async (t, { mesh, client, outside }) => {
    const { trusting } = await startSite(t, mesh);
    await mesh.configure(t, REGISTRY_ONLY);
    const to = await mesh.addService(t, {
      name: 'wiki',
      ports: [{ name: 'tls', port: 443 }],
      addresses: [outside.address],
    });
    t.is(await statusOf(client, 'https://en.wiki.test/', { ...trusting, to }), 200);

    const alias = resource('Service', 'alias', {
      type: 'ExternalName',
      externalName: NAME,
      ports: [{ name: 'http', port: 80 }],
    });
    await mesh.apply(t, alias, entry({ ports: [HTTP] }));
    const { json } = await client.request('http://alias.default.svc.cluster.local/', { to: NAME });
    t.like(json, { pod: 'outside', headers: { host: 'alias.default.svc.cluster.local' } });
  },
);

scenario(
  'http-proxy: CONNECT reaches an external proxy as TCP',
  async (t, { mesh, client, outside }) => {
    const proxy = http.createServer().on('connect', ({ url }, socket) => {
      socket.write(`HTTP/1.1 200 Connected to ${url}\r\n\r\n`);
      socket.pipe(socket);
    });
    await outside.serve(t, proxy, 3128);
    await mesh.configure(t, REGISTRY_ONLY);
    t.is(await greeterOf(client, outside.address, 3128), 'closed');
    await mesh.apply(
      t,
      entry({
        addresses: [`${outside.address}/32`],
        ports: [{ number: 3128, name: 'tcp', protocol: 'TCP' }],
        resolution: 'NONE',
      }),
    );
    const peer = new Peer(await client.connect(outside.address, 3128));
    t.teardown(() => peer.socket.destroy());
    peer.write(`CONNECT ${NAME}:443 HTTP/1.1\r\nhost: ${NAME}:443\r\n\r\n`);
    t.is(await peer.head(), `HTTP/1.1 200 Connected to ${NAME}:443\r\n\r\n`);
    t.is(await peer.write('tunnelled\n').through('\n'), 'tunnelled\n');
  },
);

scenario(
  'egress-gateway: a sidecar sends an external host to the gateway',
  async (t, { mesh, client, outside }) => {
    const { trusting } = await startSite(t, mesh);
    // The site itself plays the gateway. The address that the name resolves to has no server.
    const ports = [
      { name: 'http', port: 80 },
      { name: 'tls', port: 443 },
    ];
    await mesh.addService(t, { name: 'gateway', ports, addresses: [outside.address] });
    const through = (number) => [{ destination: { host: 'gateway', port: { number } } }];
    await mesh.apply(
      t,
      entry({ ports: [HTTP, { ...HTTPS, protocol: 'TLS' }], resolution: 'NONE' }),
      resource('VirtualService', 'news', {
        hosts: [NAME],
        http: [{ match: [{ gateways: ['mesh'], port: 80 }], route: through(80) }],
        tls: [
          { match: [{ gateways: ['mesh'], port: 443, sniHosts: [NAME] }], route: through(443) },
        ],
      }),
    );
    const to = '240.240.9.9';
    t.like((await client.request(`http://${NAME}/`, { to })).json, {
      pod: 'outside',
      headers: { host: NAME },
    });
    t.is(await statusOf(client, `https://${NAME}/`, { ...trusting, to }), 200);
  },
);

scenario(
  'egress-gateway-tls-origination: the way to the gateway is mutual TLS',
  async (t, { mesh, client, outside }) => {
    const site = { app: new App('gateway') };
    reportTls(t, site);
    const names = ['spiffe://cluster.local/ns/default/sa/gateway'];
    const identity = asOptions(await mesh.authority.issue({ names }));
    const server = https.createServer({
      ...identity,
      ca: mesh.authority.pem,
      requestCert: true,
      ALPNProtocols: ['istio'],
    });
    await outside.serve(t, site.app.httpServer(server), 8443);
    const ports = [{ name: 'http', port: 80, targetPort: 8443 }];
    await mesh.addService(t, { name: 'gateway', ports, addresses: [outside.address] });
    await mesh.apply(
      t,
      entry({ ports: [HTTP], resolution: 'NONE' }),
      resource('DestinationRule', 'gateway', {
        host: 'gateway',
        subsets: [
          {
            name: 'news',
            trafficPolicy: { tls: { mode: 'ISTIO_MUTUAL', sni: NAME, subjectAltNames: names } },
          },
        ],
      }),
      resource('VirtualService', 'news', {
        hosts: [NAME],
        http: [{ route: [{ destination: { host: 'gateway', subset: 'news' } }] }],
      }),
    );
    const response = await client.request(`http://${NAME}/tls`, { to: '240.240.9.9' });
    t.like(response, { status: 200, body: `nobody asked for ${NAME}` });
  },
);
