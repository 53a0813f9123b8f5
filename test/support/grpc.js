// A grpc-js service with one method of each kind, whose messages are plain strings.
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';

const method = (name, requestStream, responseStream) => ({
  path: `/test.Echo/${name}`,
  requestStream,
  responseStream,
  requestSerialize: Buffer.from,
  requestDeserialize: String,
  responseSerialize: Buffer.from,
  responseDeserialize: String,
});

export const SERVICE = {
  unary: method('Unary', false, false),
  upload: method('Upload', true, false),
  download: method('Download', false, true),
  chat: method('Chat', true, true),
};
const Client = grpc.makeGenericClientConstructor(SERVICE, 'Echo');

export const ECHO = {
  unary: (call, reply) => reply(null, call.request),
  upload: async (call, reply) => reply(null, (await call.toArray()).join(' ')),
  download(call) {
    for (const word of call.request.split(' ')) call.write(word);
    call.end();
  },
  chat: (call) => call.on('data', (message) => call.write(message)).on('end', () => call.end()),
};

export async function startGrpcServer(t, handlers = ECHO) {
  const server = new grpc.Server();
  server.addService(SERVICE, handlers);
  const insecure = grpc.ServerCredentials.createInsecure();
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', insecure);
  t.teardown(() => server.forceShutdown());
  return { port, address: `127.0.0.1:${port}` };
}

export function connectGrpc(t, port, options) {
  const client = new Client(`127.0.0.1:${port}`, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    ...options,
  });
  t.teardown(() => client.close());
  return client;
}

/** Rejects with the status, unless that is OK. */
export function callUnary(client, ...parts) {
  return promisify(client.unary).call(client, ...parts);
}

export function statusOf(call) {
  return new Promise((resolve) => call.on('error', () => {}).on('status', resolve));
}
