import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import zlib from 'node:zlib';
import test from 'ava';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

const CODINGS = [
  ['gzip', 'gzip', zlib.gzipSync],
  ['brotli', 'br', (bytes) => zlib.brotliCompressSync(bytes, FAST_BROTLI)],
];
const FAST_BROTLI = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 } };

/** The server keeps each whole body that it gets, and answers with `reply` in that coding. */
async function start(t, decompression, { token = 'gzip', reply, io } = {}) {
  const bodies = [];
  const origin = await startOrigin(t, async (request, response) => {
    const body = await buffer(request).catch(() => null);
    if (body === null) return;
    bodies.push(body.toString());
    response.writeHead(200, reply && { 'content-encoding': token }).end(reply);
  });
  const filters = [{ decompression: { requests: {}, responses: {}, ...decompression } }];
  const { port } = await startProxy(t, [origin.address], { listener: { filters }, io });
  const put = (body) => send(port, { method: 'PUT', headers: { 'content-encoding': token }, body });
  return { port, put, bodies };
}

for (const [algorithm, token, encode] of CODINGS) {
  testOnEachDriver(`large ${algorithm} bodies are decoded both ways`, async (t, io) => {
    const text = randomBytes(1 << 19).toString('hex');
    const { put, bodies } = await start(t, { algorithm }, { token, reply: encode(text), io });
    const { headers, body } = await put(encode(text));
    t.is(headers['content-encoding'], undefined);
    t.true(body === text);
    t.true(bodies[0] === text);
  });

  test(`no server gets the whole of a ${algorithm} request that is bad or inflates too far`, async (t) => {
    const { put, bodies } = await start(t, { algorithm }, { token });
    t.is((await put(encode(Buffer.alloc(4 << 20)))).status, 413);
    t.is((await put(encode('some text').subarray(0, -2))).status, 400);
    t.is((await put('plain text')).status, 400);
    t.deepEqual(bodies, []);
  });

  test(`what follows the end of ${algorithm} data is dropped`, async (t) => {
    const { put, bodies } = await start(t, { algorithm }, { token });
    t.is((await put(Buffer.concat([encode('text'), Buffer.alloc(300_000)]))).status, 200);
    t.deepEqual(bodies, ['text']);
  });
}

test('a higher ratio lets a body through', async (t) => {
  const { put, bodies } = await start(t, { maxRatio: 1032 });
  await put(zlib.gzipSync(Buffer.alloc(1 << 20)));
  t.is(bodies[0].length, 1 << 20);
});

test('bytes that hardly inflate do not save up for a later bomb', async (t) => {
  const { put, bodies } = await start(t, { maxRatio: 20 });
  const bomb = zlib.gzipSync(Buffer.alloc(40 << 20), { level: 1 });
  const body = Buffer.concat([zlib.gzipSync(randomBytes(4 << 20), { level: 0 }), bomb]);
  // The connection may be closed before the upload ends.
  await put(body).catch(() => {});
  t.is(bodies.length, 0);
});

test('a response that inflates too far is cut off', async (t) => {
  const { port } = await start(t, {}, { reply: zlib.gzipSync(Buffer.alloc(4 << 20)) });
  await t.throwsAsync(send(port), { code: 'ECONNRESET' });
});
