// How Envoy's listeners choose a chain, and what its tcp_proxy does. `start` runs the proxy that must do so.
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { cluster, tcpProxy, tlsSocket, typed } from '../envoy.js';
import { startH2Origin } from '../h2.js';
import { listen } from '../origin.js';
import { asOptions, Authority } from '../pki.js';
import { Peer } from '../wire.js';
import { httpOptions } from './clusters.js';
import { ask, http, serve } from './rig.js';

const own = await (await Authority.create('root')).issue({ names: ['a.test'] });
const ALL_PORTS = { destination_port_range: { start: 1, end: 65_536 } };

function inspector(kind, type, filter_disabled) {
  const typed_config = typed(`filters.listener.${kind}_inspector.v3.${type}`);
  return { name: kind, typed_config, filter_disabled };
}

/** A cluster of that name, whose one endpoint says the name first. */
async function greeting(t, name, more) {
  const server = net.createServer((socket) => socket.resume().write(`${name}\n`));
  return cluster(name, [(await listen(t, server)).port], more);
}

function connect(t, port, localAddress) {
  const peer = new Peer(net.connect({ port, host: '127.0.0.1', localAddress }));
  t.teardown(() => peer.socket.destroy());
  return peer;
}

async function serveProxy(t, start, fields, clusters) {
  const filter = tcpProxy(clusters[0].name);
  Object.assign(filter.typed_config, fields);
  const listeners = { tcp: { filter_chains: [{ filters: [filter] }] } };
  return (await serve(t, start, listeners, { clusters })).tcp;
}

function inspectorCases(test, start) {
  test('where its inspectors are disabled, a listener does not wait for the client', async (t) => {
    const chain = (name, filter_chain_match) => ({ filter_chain_match, filters: [tcpProxy(name)] });
    const listenerWith = (tlsOff, httpOff) => ({
      listener_filters: [
        inspector('tls', 'TlsInspector', tlsOff),
        inspector('http', 'HttpInspector', httpOff),
      ],
      listener_filters_timeout: '0s',
      filter_chains: [
        chain('secure', { transport_protocol: 'tls' }),
        chain('web', { transport_protocol: 'raw_buffer', application_protocols: ['http/1.1'] }),
        chain('raw', { transport_protocol: 'raw_buffer' }),
      ],
    });
    const elsewhere = { destination_port_range: { start: 1, end: 2 } };
    const listeners = {
      blind: listenerWith(
        { not_match: elsewhere },
        { or_match: { rules: [elsewhere, ALL_PORTS] } },
      ),
      tlsOnly: listenerWith(elsewhere, { any_match: true }),
      httpOnly: listenerWith(ALL_PORTS, { and_match: { rules: [elsewhere, ALL_PORTS] } }),
    };
    const clusters = await Promise.all(['secure', 'web', 'raw'].map((name) => greeting(t, name)));
    const ports = await serve(t, start, listeners, { clusters });
    const recorder = await listen(t, net.createServer());
    const client = tls.connect(recorder.port, '127.0.0.1').on('error', () => {});
    const [hello] = await once((await once(recorder.server, 'connection'))[0], 'data');
    client.destroy();
    const chosen = (name, first) => connect(t, ports[name]).write(first).through('\n');
    const GET = 'GET / HTTP/1.1\r\n\r\n';
    t.is(await chosen('blind', ''), 'raw\n');
    t.is(await chosen('tlsOnly', hello.toString('latin1')), 'secure\n');
    t.is(await chosen('tlsOnly', GET), 'raw\n');
    t.is(await chosen('httpOnly', GET), 'web\n');
    t.is(await chosen('httpOnly', hello.toString('latin1')), 'raw\n');
  });

  test('a handshake goes on when the client offers none of the ALPN protocols', async (t) => {
    const tls_certificates = [
      {
        certificate_chain: { inline_string: own.certificateChain },
        private_key: { inline_string: own.privateKey },
      },
    ];
    const common_tls_context = { tls_certificates, alpn_protocols: ['h2', 'http/1.1'] };
    const socket = tlsSocket('Downstream', { common_tls_context });
    const { secure } = await serve(t, start, { secure: http({ socket }) });
    t.is((await ask(secure, '/', [], { ALPNProtocols: ['mesh'] })).status, 200);
    const options = { rejectUnauthorized: false, ALPNProtocols: ['mesh', 'h2'] };
    const client = tls.connect(secure, '127.0.0.1', options);
    await once(client, 'secureConnect');
    t.is(client.alpnProtocol, 'h2');
    client.destroy();
  });
}

function proxyCases(test, start) {
  test("hash_policy keeps a client's address on one endpoint", async (t) => {
    const named = await Promise.all(['a', 'b', 'c'].map((name) => greeting(t, name)));
    const endpoints = named.flatMap((one) => one.load_assignment.endpoints[0].lb_endpoints);
    const ring = cluster('ring', [], { lb_policy: 'RING_HASH' });
    ring.load_assignment.endpoints = [{ lb_endpoints: endpoints }];
    const port = await serveProxy(t, start, { hash_policy: [{ source_ip: {} }] }, [ring]);
    const all = new Set();
    for (let host = 1; host <= 30; host++) {
      const twice = [0, 1].map(() => connect(t, port, `127.0.0.${host}`).through('\n'));
      const [first, second] = await Promise.all(twice);
      t.is(second, first);
      all.add(first);
    }
    t.true(all.size > 1);
  });

  test("the SNI forward proxy connects to the name in the client's hello", async (t) => {
    const server = tls.createServer(asOptions(own), (socket) => socket.end('found\n'));
    const { port } = await listen(t, server);
    const dns_cache_config = { name: 'cache', dns_lookup_family: 'V4_ONLY' };
    const type = 'clusters.dynamic_forward_proxy.v3.ClusterConfig';
    const cluster_type = { name: 'forward', typed_config: typed(type, { dns_cache_config }) };
    const typed_config = typed('filters.network.sni_dynamic_forward_proxy.v3.FilterConfig', {
      dns_cache_config,
      port_value: port,
    });
    const named = {
      address: { socket_address: { address: '127.0.0.2', port_value: port } },
      listener_filters: [inspector('tls', 'TlsInspector')],
      filter_chains: [{ filters: [{ name: 'sni', typed_config }, tcpProxy('any')] }],
    };
    const clusters = [{ name: 'any', lb_policy: 'CLUSTER_PROVIDED', cluster_type }];
    await serve(t, start, { named }, { clusters });
    const options = { servername: 'localhost', rejectUnauthorized: false };
    t.is(await new Peer(tls.connect(port, '127.0.0.2', options)).rest(), 'found\n');
  });

  for (const key of ['idle_timeout', 'max_downstream_connection_duration'])
    test(`${key} ends a TCP session`, async (t) => {
      const port = await serveProxy(t, start, { [key]: '0.5s' }, [await greeting(t, 'db')]);
      const client = connect(t, port);
      await client.through('db\n');
      t.is(await client.rest(), '');
    });

  test('tunneling_config carries a session in CONNECT, and closes it if that is refused', async (t) => {
    const proxy = await listen(t, net.createServer());
    const tunneling_config = { hostname: 'db.test:5432' };
    const port = await serveProxy(t, start, { tunneling_config }, [cluster('p', [proxy.port])]);
    const open = async () => {
      const accepted = once(proxy.server, 'connection');
      const client = connect(t, port).write('early\n');
      const server = new Peer((await accepted)[0]);
      t.regex(await server.head(), /^CONNECT db.test:5432 HTTP\/1.1\r\nhost: db.test:5432\r\n/);
      return { client, server };
    };
    const { client, server } = await open();
    server.write('HTTP/1.1 200 OK\r\n\r\nwelcome\n');
    t.is(await client.through('\n'), 'welcome\n');
    t.is(await server.through('\n'), 'early\n');
    client.socket.end('last\n');
    t.is(await server.rest(), 'last\n');
    const refused = await open();
    refused.server.write('HTTP/1.1 403 Forbidden\r\ncontent-length: 2\r\n\r\nno');
    t.is(await refused.client.rest(), '');
  });

  for (const method of ['CONNECT', 'POST'])
    test(`a tunnel over HTTP/2 is a ${method}`, async (t) => {
      const proxy = await startH2Origin(t, (stream, headers) => {
        stream.respond({ ':status': 200 });
        stream.write(`${headers[':method']} ${headers[':authority']} ${headers[':path']}\n`);
        stream.pipe(stream);
      });
      const http2 = httpOptions({ explicit_http_config: { http2_protocol_options: {} } });
      const tunneling_config = { hostname: 'db.test:5432', use_post: method === 'POST' };
      const clusters = [cluster('p', [proxy.port], http2)];
      const client = connect(t, await serveProxy(t, start, { tunneling_config }, clusters));
      const path = method === 'POST' ? '/' : undefined;
      t.is(await client.through('\n'), `${method} db.test:5432 ${path}\n`);
      client.socket.end('echo\n');
      t.is(await client.rest(), 'echo\n');
    });
}

export function chainCases(test, start) {
  inspectorCases(test, start);
  proxyCases(test, start);
}

/** It needs CAP_NET_ADMIN. */
export function sourceCase(test, start, proxy) {
  test(`original_src connects from the client's address in ${proxy}`, async (t) => {
    const teller = net.createServer((socket) => socket.end(socket.remoteAddress));
    const clusters = [cluster('db', [(await listen(t, teller)).port])];
    const typed_config = typed('filters.listener.original_src.v3.OriginalSrc');
    const tcp = {
      listener_filters: [{ name: 'source', typed_config }],
      filter_chains: [{ filters: [tcpProxy('db')] }],
    };
    const ports = await serve(t, start, { tcp }, { clusters });
    t.is(await connect(t, ports.tcp, '127.0.0.9').rest(), '127.0.0.9');
  });
}
