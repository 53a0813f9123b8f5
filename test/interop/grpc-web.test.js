// The official gRPC-Web client calls a grpc-js server through Envoy and through Pillion, and must hear the same.
import grpc from '@grpc/grpc-js';
import test from 'ava';
import XMLHttpRequest from 'xhr2';
import { cluster, httpFilter } from '#support/envoy.js';
import { ask, http, rbac, serve } from '#support/envoy-cases/rig.js';
import { startGrpcServer } from '#support/grpc.js';
import { envoyWith } from '#support/peer-configs.js';
import { startPillion, startProgram } from '#support/process.js';

// The client is written for browsers, and looks for these as it loads.
Object.assign(globalThis, { XMLHttpRequest, self: globalThis });
const { default: web } = await import('grpc-web');

const PROXIES = {
  Envoy: (t, file) => startProgram(t, envoyWith(file)),
  Pillion: (t, file) => startPillion(t, ['run', '--envoy-config', file]),
};
const DETAILS = 'no such thing: 100% naïve';

function trailers() {
  const metadata = new grpc.Metadata();
  metadata.set('x-note', 'a: b');
  return metadata;
}

const missing = () => ({ code: grpc.status.NOT_FOUND, details: DETAILS, metadata: trailers() });

const HANDLERS = {
  unary(call, reply) {
    if (call.request === 'fail') reply(missing());
    else reply(null, call.request, trailers());
  },
  download(call) {
    for (const word of call.request.split(' ')) {
      if (word === 'fail') return void call.emit('error', missing());
      call.write(word);
    }
    call.end(trailers());
  },
};

/** Gives the messages, and the code, text and note that the call has ended with. */
function call(port, format, name, request) {
  const client = new web.GrpcWebClientBase({ format });
  const decode = (bytes) => ({ text: Buffer.from(bytes).toString() });
  const encode = ({ text }) => Buffer.from(text);
  const kind = name === 'Download' ? 'server_streaming' : 'unary';
  const method = new web.MethodDescriptor(
    `/test.Echo/${name}`,
    kind,
    Object,
    Object,
    encode,
    decode,
  );
  const args = [`http://127.0.0.1:${port}/test.Echo/${name}`, { text: request }, {}, method];
  const messages = [];
  const take = (message) => message && messages.push(message.text);
  return new Promise((resolve) => {
    const stream =
      kind === 'unary'
        ? client.rpcCall(...args, (_error, message) => take(message))
        : client.serverStreaming(...args).on('data', take);
    stream.on('error', () => {});
    // A unary call gives its message just after its status.
    stream.on('status', ({ code, details, metadata }) =>
      setImmediate(resolve, [messages, code, details, metadata['x-note']]),
    );
  });
}

for (const [name, start] of Object.entries(PROXIES))
  test.serial(
    `the gRPC-Web client gets messages, trailers and errors through ${name}`,
    async (t) => {
      const server = await startGrpcServer(t, HANDLERS);
      const clusters = [cluster('calls', [server.port], { http2_protocol_options: {} })];
      const routes = [{ match: { prefix: '/test.Echo' }, route: { cluster: 'calls' } }];
      const grpcWeb = httpFilter('grpc_web', 'GrpcWeb');
      const closed = { routes, filters: [grpcWeb, rbac('DENY')] };
      const local_reply_config = { body_format: { json_format: { why: '%LOCAL_REPLY_BODY%' } } };
      const listeners = {
        open: http({ routes, filters: [grpcWeb] }),
        closed: http(closed),
        json: http({ ...closed, local_reply_config }),
      };
      const ports = await serve(t, start, listeners, { clusters });
      const long = 'x'.repeat(200_001);
      for (const format of ['text', 'binary']) {
        const open = (...args) => call(ports.open, format, ...args);
        t.deepEqual(await open('Unary', 'hello'), [['hello'], 0, 'OK', 'a: b']);
        t.deepEqual(await open('Unary', long), [[long], 0, 'OK', 'a: b']);
        t.deepEqual(await open('Unary', 'fail'), [[], 5, DETAILS, 'a: b']);
        t.deepEqual(await open('Download', 'a bb ccc'), [['a', 'bb', 'ccc'], 0, 'OK', 'a: b']);
        t.deepEqual(await open('Download', 'a bb fail'), [['a', 'bb'], 5, DETAILS, 'a: b']);
        t.is((await open('Unknown', ''))[1], grpc.status.UNIMPLEMENTED);
        t.is(
          (await call(ports.closed, format, 'Unary', 'hello'))[1],
          grpc.status.PERMISSION_DENIED,
        );
      }
      // This client words a 403 by itself, and others show this field.
      const lines = ['content-type: application/grpc-web+proto', 'content-length: 0'];
      const refusal = async (port) =>
        (await ask(port, 'POST /test.Echo/Unary HTTP/1.1', lines)).field('grpc-message');
      t.is(await refusal(ports.closed), 'RBAC: access denied');
      t.is(await refusal(ports.json), '{"why":"RBAC: access denied"}%0A');
    },
  );
