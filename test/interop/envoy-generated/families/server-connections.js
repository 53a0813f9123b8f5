// How a cluster's servers are connected to: the protocol, TLS, the source, the PROXY line, and what is reused.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as pause } from 'node:timers/promises';
import tls from 'node:tls';
import { manager, tlsSocket, typed } from '#support/envoy.js';
import { asOptions, Authority } from '#support/pki.js';

export const concurrency = 30;

const OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const SHORT = '0.5s';
const LONGER_THAN_SHORT = 1200;
const PROXY_2_HEAD = 16;
const authority = await Authority.create('servers');
const IDENTITY = asOptions(await authority.issue({ names: ['h.test', 'sni.test'] }));

const OWN_OFFER = {
  row: 'ALPN to servers',
  mask: ({ driven }) => driven?.forEach((answer) => delete answer.offer),
};

/** Gives the first bytes, and leaves them to be read again. */
async function peek(socket) {
  await once(socket, 'readable');
  const bytes = socket.read();
  if (bytes === null) throw new Error('the connection has ended');
  socket.unshift(bytes);
  return bytes;
}

/** Takes it off, and gives it without the client's port. */
async function readProxyLine(socket) {
  const bytes = await peek(socket);
  if (bytes.includes('PROXY ')) return `${socket.read(bytes.indexOf('\n') + 1)}`.split(' ', 4);
  if (!bytes.includes('QUIT\n')) return undefined;
  return socket.read(PROXY_2_HEAD + bytes.readUInt16BE(14)).toString('hex', 12, 24);
}

async function secured(socket, ALPNProtocols, facts) {
  if ((await peek(socket))[0] !== 0x16) return socket;
  const ALPNCallback = ({ protocols }) => {
    facts.offer = protocols;
    return ALPNProtocols.find((one) => protocols.includes(one)) ?? protocols[0];
  };
  const server = tls.createServer({ ...IDENTITY, ALPNCallback });
  server.emit('connection', socket);
  const [inner] = await once(server, 'secureConnection');
  facts.tls = inner.servername;
  return inner.on('error', () => {});
}

/** It speaks whatever it is spoken to, and answers with what it knows of the connection. */
function serveAnything(world, label, preferred) {
  let connections = 0;
  const serve = async (socket) => {
    const facts = { server: label, connection: ++connections, from: socket.remoteAddress };
    facts.proxy = await readProxyLine(socket);
    const inner = await secured(socket, preferred, facts);
    const isHttp2 = (await peek(inner)).includes('PRI * HTTP/2');
    const answer = ({ httpVersion, headers }, response) =>
      response.end(JSON.stringify({ ...facts, httpVersion, scheme: headers[':scheme'] }));
    const server = (isHttp2 ? http2 : http).createServer(answer);
    server.keepAliveTimeout = 0;
    // Node's servers read from a socket's handle, past what has been put back.
    server.emit(
      'connection',
      Duplex.from({ readable: inner, writable: inner }).on('error', () => {}),
    );
  };
  const onSocket = (socket) => serve(socket.on('error', () => {})).catch(() => socket.destroy());
  world.serve(label, net.createServer(onSocket));
}

function socketOf(random) {
  const validation_context = { trusted_ca: { inline_string: authority.pem } };
  const alpn_protocols = random.pick([undefined, undefined, ['h2', 'http/1.1'], ['http/1.1']]);
  const secure = tlsSocket('Upstream', {
    sni: random.maybe('sni.test'),
    common_tls_context: { alpn_protocols, validation_context },
  });
  return random.chance() ? secure : undefined;
}

function behindProxyLine(random, inner) {
  const raw = { name: 'raw', typed_config: typed('transport_sockets.raw_buffer.v3.RawBuffer') };
  const type = 'transport_sockets.proxy_protocol.v3.ProxyProtocolUpstreamTransport';
  const config = random.maybe(() => ({ version: random.pick(['V1', 'V2']) }), 0.8);
  return { name: 'proxy', typed_config: typed(type, { config, transport_socket: inner ?? raw }) };
}

function http2Options(random) {
  return random.fields({
    max_concurrent_streams: [1, 100],
    initial_stream_window_size: [65_535, 1 << 24],
    connection_keepalive: { interval: '30s', timeout: '30s' },
  });
}

function protocolFields(random, isSecure, common_http_protocol_options) {
  const both = { http_protocol_options: {}, http2_protocol_options: http2Options(random) };
  const one = random.pick(Object.entries(both).map((entry) => Object.fromEntries([entry])));
  const naming = [{ auto_sni: true }, { auto_sni: true, auto_san_validation: true }];
  const shared = {
    common_http_protocol_options,
    upstream_http_protocol_options: random.maybe(() => random.pick(naming), isSecure ? 0.4 : 0),
  };
  if (random.chance(0.3)) {
    const following = {
      ...random.pick([both, one]),
      protocol_selection: 'USE_DOWNSTREAM_PROTOCOL',
    };
    return { ...shared, ...random.pick([{}, one, following]) };
  }
  const ways = [
    { explicit_http_config: one },
    { use_downstream_protocol_config: random.pick([both, one, {}]) },
    ...(isSecure ? [{ auto_config: random.pick([both, {}]) }] : []),
  ];
  const fields = { ...shared, ...random.pick(ways) };
  const options = typed('upstreams.http.v3.HttpProtocolOptions', fields);
  return { typed_extension_protocol_options: { [OPTIONS]: options } };
}

function bindConfig(random) {
  const source_address = { address: '127.0.0.9', port_value: 0 };
  const extra_source_addresses = [{ address: { address: '::1', port_value: 0 } }];
  return { source_address, ...random.fields({ extra_source_addresses: [extra_source_addresses] }) };
}

function addMatches(random, cluster) {
  const labelled = (kind) => ({ filter_metadata: { 'envoy.transport_socket_match': { kind } } });
  const raw = { name: 'raw', typed_config: typed('transport_sockets.raw_buffer.v3.RawBuffer') };
  cluster.transport_socket_matches = random.list(1, 2, (at) => ({
    name: `match${at}`,
    match: random.pick([{ kind: 'a' }, { kind: 'b' }, {}]),
    transport_socket: socketOf(random) ?? raw,
  }));
  const [group] = cluster.load_assignment.endpoints;
  group.metadata = random.maybe(() => labelled(random.pick(['a', 'b'])), 0.3);
  group.lb_endpoints[0].metadata = random.maybe(() => labelled(random.pick(['a', 'c'])));
}

export function make(random, world) {
  serveAnything(world, 'app', random.shuffle(['h2', 'http/1.1']));
  const socket = socketOf(random);
  const hasMatches = random.chance(0.25);
  const hasProxyLine = !hasMatches && random.chance(0.2);
  const common = random.fields({
    max_requests_per_connection: [0, 1, 2],
    idle_timeout: ['0s', SHORT],
    max_connection_duration: SHORT,
  });
  const app = world.cluster('app', {
    transport_socket: hasProxyLine ? behindProxyLine(random, socket) : socket,
    ...protocolFields(random, socket !== undefined && !hasMatches && !hasProxyLine, common),
    ...random.fields({
      upstream_bind_config: () => bindConfig(random),
      upstream_connection_options: {
        tcp_keepalive: { keepalive_probes: 3, keepalive_time: 60, keepalive_interval: 10 },
      },
    }),
    max_requests_per_connection:
      'max_requests_per_connection' in common ? undefined : random.maybe(2, 0.2),
  });
  if (hasMatches) addMatches(random, app);
  if (!hasProxyLine && random.chance(0.15)) {
    const [{ endpoint }] = app.load_assignment.endpoints[0].lb_endpoints;
    endpoint.additional_addresses = [{ address: endpoint.address }];
    endpoint.address = world.address('closed');
  }
  const routes = [{ match: { prefix: '/' }, route: { cluster: app.name } }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  const requests = random.list(4, 4, () => ({
    host: random.pick(['h.test', 'h.test', 'h.test:80', 'wrong.test']),
    http2: random.chance(0.3),
  }));
  const isTimed = Object.values(common).includes(SHORT);
  return {
    listener: { filter_chains: [{ filters: [manager({ route_config })] }] },
    clusters: [app],
    stated: /downstream_protocol/i.test(JSON.stringify(app)) ? [OWN_OFFER] : [],
    async drive(proxy) {
      const answers = [];
      for (const request of isTimed ? [requests[0], requests[0]] : requests) {
        if (isTimed && answers.length > 0) await pause(LONGER_THAN_SHORT);
        const { status, body } = await proxy.send(request);
        answers.push(status === 200 ? JSON.parse(body) : status);
      }
      return answers;
    },
  };
}
