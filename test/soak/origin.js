// `origin.js FILE`: one server process, with HTTP/1, WebSocket, HTTP/2, mutual TLS and gRPC.
import { once } from 'node:events';
import { openSync, readFileSync, writeSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { WebSocketServer } from 'ws';
import { Checker, Mismatch, pieces } from './payload.js';

const { name, ports, tls, journal, plant } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const journalFd = openSync(journal, 'a');
// Written before the deed, so that it outlives a kill.
const note = (event, id) => writeSync(journalFd, `${event} ${id} ${name}\n`);

const FLOOD = Buffer.alloc(1_000_000);

async function* spoiled(body) {
  for await (const piece of body) {
    if (plant === 'bytes' && piece.length > 500_000) piece[400_000] ^= 1;
    yield piece;
  }
}

async function serve(request, response) {
  const id = request.headers['x-id'];
  if (!id) return response.end(request.url.endsWith('/flood') ? FLOOD : undefined);
  const plan = JSON.parse(request.headers['x-plan']);
  note('took', id);
  try {
    const checker = new Checker(`up ${id}`);
    for await (const chunk of request) checker.take(chunk);
    // Node's HTTP/2 ends the body of a stream that was reset.
    if (request.aborted) return;
    response.setHeader('x-sha256', checker.end(plan.up));
    if (plan.think) await sleep(plan.think);
    response.setHeader('x-id', id);
    if (!plan.chunked) response.setHeader('content-length', plan.down);
    note('answered', id);
    await pipeline(spoiled(pieces(`down ${id}`, plan.down, plan.slowServer)), response);
  } catch (error) {
    if (error instanceof Mismatch) note('mismatch', `${id}:${error.message.replaceAll(' ', '_')}`);
    response.destroy();
  }
}

function echoWebSocket(socket, { headers }) {
  socket.on('message', (message) => socket.send(message)).on('error', () => {});
  note('took', headers['x-id']);
}

function acceptCall(call) {
  const [id] = call.metadata.get('x-id');
  note('took', id);
  note('answered', id);
}

function unary(call, reply) {
  acceptCall(call);
  reply(null, call.request);
}

function chat(call) {
  acceptCall(call);
  call.on('data', (message) => call.write(message)).on('end', () => call.end());
}

const servers = {
  h1: http.createServer(serve),
  // In megabytes. Node would reset other streams while a burst's are stalled.
  h2: http2.createServer({ maxSessionMemory: 100_000 }, serve),
  tls: https.createServer({ ...tls, requestCert: true }, serve),
};
for (const server of [servers.h1, servers.tls]) {
  // Above the pools' idle time. No proxy can save a POST that crosses the server's close.
  server.keepAliveTimeout = 60_000;
  new WebSocketServer({ server })
    .on('headers', (lines, { headers }) => note('answered', headers['x-id']))
    .on('connection', echoWebSocket);
}
for (const [kind, server] of Object.entries(servers))
  await once(server.listen(ports[kind], '127.0.0.1'), 'listening');

const rpc = new grpc.Server();
const same = (bytes) => bytes;
rpc.register('/soak.Echo/Unary', unary, same, same, 'unary');
rpc.register('/soak.Echo/Chat', chat, same, same, 'bidi');
const insecure = grpc.ServerCredentials.createInsecure();
await promisify(rpc.bindAsync).call(rpc, `127.0.0.1:${ports.grpc}`, insecure);
console.log('ready');
