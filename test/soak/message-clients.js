// Clients of gRPC and WebSocket, whose messages must come back whole and in order.
import { on, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import grpc from '@grpc/grpc-js';
import WebSocket from 'ws';
import { PATHS } from './http-clients.js';
import { Mismatch, source } from './payload.js';

const same = (bytes) => bytes;
const drawSize = (roll) => 1 + roll(roll(30) === 0 ? 400_000 : 2000);

function compare(judge, sent, received) {
  if (!sent.equals(received)) throw new Mismatch('bytes', 'a message came back changed');
  judge.count('bytes checked', 2 * sent.length);
}

/** Lasts up to 30 s, and so through many versions of the configuration. */
async function converse({ judge, roll, running }, id, send, receive) {
  const next = source(id);
  const until = performance.now() + roll(30_000);
  do {
    const burst = Array.from({ length: 1 + roll(3) }, () => next(drawSize(roll)));
    for (const message of burst) send(message);
    for (const message of burst) {
      const received = await receive();
      if (!received) throw new Error('it ended early');
      compare(judge, message, received);
      judge.count('messages');
    }
    await sleep(roll(500));
  } while (running() && performance.now() < until);
}

export async function webSocketSession(lane) {
  const { judge, roll, target, kind } = lane;
  const id = `GET-${lane.name}-${lane.serial++}`;
  const url = `${target.secure ? 'wss' : 'ws'}://127.0.0.1:${target.port}${PATHS[2 * roll(2)]}/${id}`;
  const socket = new WebSocket(url, { ...target.secure, headers: { 'x-id': id } });
  socket.on('error', () => {});
  const closed = new Promise((resolve) => socket.on('close', resolve));
  await judge.watch({ kind, id, replayable: true }, async () => {
    await once(socket, 'open');
    const messages = on(socket, 'message');
    socket.on('close', () => messages.return());
    const receive = async () => (await messages.next()).value?.[0];
    await converse(lane, id, (message) => socket.send(message), receive);
    if (roll(3) === 0) return;
    socket.close(1000);
    if ((await closed) !== 1000) throw new Error(`closed with ${await closed}`);
  });
  socket.terminate();
}

function unary({ judge, roll }, client, id, metadata) {
  const message = source(id)(drawSize(roll));
  return new Promise((resolve, reject) => {
    const done = (error, reply) => (error ? reject(error) : resolve(reply));
    client.makeUnaryRequest('/soak.Echo/Unary', same, same, message, metadata, done);
  }).then((reply) => compare(judge, message, reply));
}

async function chat(lane, client, id, metadata) {
  const call = client.makeBidiStreamRequest('/soak.Echo/Chat', same, same, metadata);
  const status = new Promise((resolve) => call.on('error', () => {}).on('status', resolve));
  const messages = call[Symbol.asyncIterator]();
  const receive = async () => (await messages.next()).value;
  try {
    await converse(lane, id, (message) => call.write(message), receive);
    if (lane.roll(3) === 0) return;
    call.end();
    if (await receive()) throw new Mismatch('bytes', 'a message too many');
    const { code, details } = await status;
    if (code !== grpc.status.OK) throw new Error(details);
  } finally {
    call.cancel();
  }
}

/** One channel's life: a stream, and unary calls beside it. */
export async function grpcSession(lane) {
  const { judge, roll, target } = lane;
  const credentials = target.secure
    ? grpc.credentials.createSsl(Buffer.from(target.secure.ca))
    : grpc.credentials.createInsecure();
  const client = new grpc.Client(`127.0.0.1:${target.port}`, credentials, {
    'grpc.ssl_target_name_override': 'localhost',
    'grpc.enable_http_proxy': 0,
    'grpc.enable_retries': 0,
    'grpc.use_local_subchannel_pool': 1,
  });
  const call = (kind, method) => {
    const id = `POST-${lane.name}-${lane.serial++}`;
    const metadata = new grpc.Metadata();
    metadata.set('x-id', id);
    return judge.watch({ kind, id, replayable: false }, () => method(lane, client, id, metadata));
  };
  let chatting = true;
  void call('gRPC streams', chat).then(() => (chatting = false));
  while (chatting) {
    await call(lane.kind, unary);
    await sleep(roll(250));
  }
  client.close();
}
