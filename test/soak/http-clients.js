// Clients of HTTP/1 and HTTP/2: prompt, slow and vanishing ones.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { Checker, Mismatch, pieces, sha256, source } from './payload.js';

const MAX_REPLAY_BYTES = 65_536;
export const PATHS = ['/h1', '/h2', '/tls'];

function drawSize(roll) {
  const draw = roll(100);
  if (draw < 85) return roll(2000);
  return draw < 98 ? roll(100_000) : 200_000 + roll(2_000_000);
}

function drawRequest({ name, roll }, serial, manner) {
  const method = ['GET', 'GET', 'PUT', 'POST'][roll(4)];
  const id = `${method}-${name}-${serial}`;
  const plan = {
    up: method === 'GET' ? 0 : drawSize(roll),
    down: manner === 'prompt' ? drawSize(roll) : roll(6_000_000),
    chunked: roll(3) === 0,
    think: roll(5) === 0 ? roll(300) : 0,
    slowServer: roll(60) === 0,
  };
  const headers = { 'x-id': id, 'x-plan': JSON.stringify(plan) };
  if (method !== 'GET' && roll(3) > 0) headers['content-length'] = plan.up;
  const replayable = method !== 'POST' && plan.up <= MAX_REPLAY_BYTES;
  return { id, method, path: `${PATHS[roll(3)]}/${id}`, headers, plan, replayable };
}

/** `open` gives the request's `body` to write to, and a promise of its `response`. */
function h1Connection({ port, secure }) {
  const client = secure ? https : http;
  const agent = new client.Agent({ keepAlive: true, ...secure });
  return {
    open({ method, path, headers }) {
      const body = client.request({ host: '127.0.0.1', port, agent, method, path, headers });
      const response = once(body, 'response').then(([stream]) => {
        return { status: stream.statusCode, headers: stream.headers, stream };
      });
      return { body, response, cancel: () => body.destroy() };
    },
    close: () => agent.destroy(),
  };
}

function h2Connection({ port, secure }) {
  const session = http2.connect(`${secure ? 'https' : 'http'}://127.0.0.1:${port}`, secure);
  session.on('error', () => {});
  return {
    open({ method, path, headers }) {
      const cancelling = new AbortController();
      const head = { ':method': method, ':path': path, ...headers };
      const stream = session.request(head, { signal: cancelling.signal });
      const response = new Promise((resolve, reject) => {
        stream.on('response', (headers) =>
          resolve({ status: headers[':status'], headers, stream }),
        );
        stream.on('error', reject).on('close', () => reject(new Error('closed with no response')));
      });
      return { body: stream, response, cancel: () => cancelling.abort() };
    },
    close: () => session.destroy(),
  };
}

async function exchange({ judge, roll }, connection, request, record, manner) {
  const { id, plan } = request;
  const { body, response, cancel } = connection.open(request);
  body.on('error', () => {});
  if (request.method === 'GET') body.end();
  else pipeline(pieces(`up ${id}`, plan.up, manner !== 'prompt'), body).catch(() => {});
  let vanished = false;
  const vanish = () => {
    vanished = true;
    cancel();
  };
  const timer = manner === 'vanishing' ? setTimeout(vanish, roll(600)) : undefined;
  try {
    const { status, headers, stream } = await response;
    Object.assign(record, { status, server: headers['x-server'] });
    if (status !== 200) throw new Error(`status ${status}`);
    if (headers['x-id'] !== id) throw new Mismatch('crossed', `it is for ${headers['x-id']}`);
    if (headers['x-sha256'] !== sha256(source(`up ${id}`)(plan.up)))
      throw new Mismatch('bytes', "the upload's checksum differs");
    const checker = new Checker(`down ${id}`);
    let stallAt = manner === 'prompt' ? Infinity : 0;
    for await (const chunk of stream) {
      checker.take(chunk);
      if (checker.size < stallAt) continue;
      stallAt += 1_000_000;
      await sleep(roll(1000));
    }
    if (vanished) return;
    if (stream.rstCode) throw new Error(`reset with code ${stream.rstCode}`);
    checker.end(plan.down);
    judge.count('bytes checked', plan.up + plan.down);
    if (plan.down > 200_000 && !plan.chunked) judge.count('large bodies');
  } catch (error) {
    cancel();
    if (!vanished || error instanceof Mismatch) throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** One connection's life. On HTTP/2, prompt streams share it with slow and vanishing ones. */
export async function httpSession(lane, version, manners) {
  const { judge, roll, target, running } = lane;
  const connection = (version === 'h1' ? h1Connection : h2Connection)(target);
  const until = performance.now() + 2000 + roll(40_000);
  const run = async (manner) => {
    while (running() && performance.now() < until) {
      const request = drawRequest(lane, lane.serial++, manner);
      const kind = manner === 'prompt' ? lane.kind : `${manner} ${version}`;
      const { id, path, plan, replayable } = request;
      const record = { kind, id, path, plan, replayable };
      await judge.watch(record, () => exchange(lane, connection, request, record, manner));
      await sleep(roll(manner === 'prompt' ? 250 : 3000));
    }
  };
  await Promise.all(manners.map(run));
  connection.close();
}

/** Leaves by a reset or a close, at any point from before the handshake to the middle of a response. */
export async function rudeSession(lane) {
  const { judge, roll, target } = lane;
  const { path, headers, id } = drawRequest(lane, lane.serial++, 'vanishing');
  const plan = JSON.stringify({ ...JSON.parse(headers['x-plan']), up: 0 });
  const head = `GET ${path} HTTP/1.1\r\nhost: a\r\nx-id: GET-${id}\r\nx-plan: ${plan}\r\n\r\n`;
  const socket = net.connect(target.port, '127.0.0.1').on('error', () => {});
  await once(socket, 'connect');
  const outer = target.secure ? tls.connect({ socket, ...target.secure }) : socket;
  outer.on('error', () => {}).write(roll(2) ? head : head.slice(0, roll(head.length)));
  await sleep(roll(2) ? roll(5) : roll(500));
  if (roll(2) && !socket.destroyed) socket.resetAndDestroy();
  outer.destroy();
  judge.count(lane.kind);
  await sleep(roll(1500));
}
