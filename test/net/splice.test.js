import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import test from 'ava';
import { evaluate } from '#sidecar/haproxy/config/predicates.js';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { DRIVERS, startProxy } from '#support/engine.js';
import { listen, startOrigin } from '#support/origin.js';

const whereNative = DRIVERS.includes('native') ? test : test.skip;
const BODY = randomBytes(12 << 20);
const DIGEST = createHash('sha1').update(BODY).digest('hex');

/** A reader that keeps falling behind, so that the kernel refuses parts of what is spliced. */
async function digestOf(stream) {
  const hash = createHash('sha1');
  for await (const chunk of stream) {
    hash.update(chunk);
    await nextTurn();
  }
  return hash.digest('hex');
}

async function start(t, origin, listener) {
  const proxy = await startProxy(t, [origin.address], { io: 'native', listener });
  const { pipe } = proxy.engine.driver;
  const fill = pipe.fill.bind(pipe);
  const spliced = { bytes: 0 };
  pipe.fill = (fd, most) => {
    const size = fill(fd, most);
    spliced.bytes += Math.max(size, 0);
    return size;
  };
  return { ...proxy, spliced };
}

function post(port, agent, headers) {
  const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent, headers });
  return once(request.end(BODY), 'response').then(([response]) => response);
}

const answer = async (request, response) =>
  response.setHeader('x-digest', await digestOf(request)).end(BODY);

whereNative(
  'large bodies pass whole in both directions, and their connections go on',
  async (t) => {
    const { port, spliced, engine } = await start(t, await startOrigin(t, answer));
    const agent = new http.Agent({ keepAlive: true, maxSockets: 2 });
    t.teardown(() => agent.destroy());
    const exchange = async () => {
      const response = await post(port, agent);
      t.deepEqual([response.headers['x-digest'], await digestOf(response)], [DIGEST, DIGEST]);
    };
    await Promise.all([exchange(), exchange(), exchange(), exchange()]);
    const { counters } = engine.listeners.serving.get('in').listener;
    t.is(counters.connections, 2);
    t.true(counters.bytesReceived > 4 * BODY.length);
    t.true(spliced.bytes > 0);
  },
);

whereNative('a TCP session is spliced, and its half-close follows its last byte', async (t) => {
  const echo = net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
  const { port, spliced } = await start(t, await listen(t, echo), { mode: 'tcp' });
  t.is(await digestOf(net.connect(port, '127.0.0.1').end(BODY)), DIGEST);
  t.true(spliced.bytes > 0);
});

whereNative('a client that leaves spills no byte into another stream', async (t) => {
  const { port } = await start(t, await startOrigin(t, answer));
  const leave = async () => {
    const response = await post(port, false);
    let size = 0;
    for await (const chunk of response) if ((size += chunk.length) > 1 << 20) break;
  };
  const [digest] = await Promise.all([post(port, false).then(digestOf), leave(), leave()]);
  t.is(digest, DIGEST);
});

whereNative('a payload that a filter reads is not spliced', async (t) => {
  const filters = [{ bandwidth: { bytes: 2 ** 31, direction: 'response' } }];
  const origin = await startOrigin(t, (_, response) => response.end(BODY));
  const { port, spliced } = await start(t, origin, { filters });
  const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response');
  t.deepEqual([await digestOf(response), spliced.bytes], [DIGEST, 0]);
});

whereNative('nosplice has every byte copied', async (t) => {
  const { port, spliced, push } = await start(t, await startOrigin(t, answer));
  const { resources } = translate([{ file: 'a.cfg', text: 'global\n nosplice\n' }], []);
  await push({ settings: resources.map(({ spec }) => spec) });
  const response = await post(port, false);
  t.deepEqual([response.headers['x-digest'], await digestOf(response)], [DIGEST, DIGEST]);
  t.is(spliced.bytes, 0);
});

whereNative('splicing is claimed only for the native driver', (t) => {
  const holdsOn = (io) => evaluate('feature(LINUX_SPLICE) && enabled(SPLICE)', () => io);
  t.deepEqual([holdsOn('native'), holdsOn('node')], [true, false]);
});
