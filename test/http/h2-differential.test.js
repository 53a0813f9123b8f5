// Random exchanges between node:http2's client and server must look the same through the proxy as without it.
import { createHash } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { sensitiveHeaders } from 'node:http2';
import fc from 'fast-check';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { connectH2, H2C, startH2Origin } from '#support/h2.js';

const text = (characters, constraints) =>
  fc.string({ unit: fc.constantFrom(...characters), size: 'max', ...constraints });
const range = (from, to) =>
  Array.from({ length: to - from + 1 }, (_, at) => String.fromCharCode(from + at));
const VISIBLE = [...range(0x21, 0x7e), ...range(0x80, 0xff)];

// Repeats come from the tables, and long values evict them. Huffman's code is used only where it is
// shorter, so rare bytes come among common ones.
const value = fc.oneof(
  fc.constantFrom('', 'gzip, deflate', 'again', 'a\tb c'),
  text(VISIBLE, { maxLength: 20 }),
  text(VISIBLE, { maxLength: 8 }).map((rare) => `${'e'.repeat(80)}${rare}`),
  fc.nat(5000).map((length) => 'abc/012'.repeat(800).slice(0, length)),
);
const name = fc.oneof(
  fc.constantFrom('accept-encoding', 'authorization', 'etag', 'via', 'x-a', 'x-b'),
  text("abcxyz019!#$%&'*+-.^_`|~", { maxLength: 30 }).map((rest) => `x-${rest}`),
);
const fields = fc.dictionary(name, value, { maxKeys: 10 });
const message = fc.record({
  fields,
  secret: fc.boolean(),
  chunks: fc.array(fc.oneof(fc.nat(100), fc.nat(3000), fc.nat(90_000)), { maxLength: 4 }),
  announced: fc.boolean(),
  trailers: fc.option(fields.map((some) => ({ ...some, 'x-last': '1' }))),
});
const exchange = fc.record({
  method: fc.constantFrom('GET', 'POST', 'PUT', 'DELETE', 'OPTIONS', 'REPORT'),
  path: text('abc/?=&%20.~', { maxLength: 200 }).map((rest) => `/${rest}`),
  scheme: fc.constantFrom('http', 'https'),
  status: fc.constantFrom(200, 201, 206, 302, 404, 418, 500, 599),
  request: message,
  response: message,
});
const settings = fc.record({
  initialWindowSize: fc.constantFrom(700, 16_384, 65_535, 1 << 20),
  headerTableSize: fc.constantFrom(0, 100, 4096, 65_536),
  maxFrameSize: fc.constantFrom(16_384, 100_000),
});

const NOISE = createHash('shake256', { outputLength: 90_000 }).digest();

function headOf({ fields, secret, chunks, announced }) {
  const length = chunks.reduce((sum, size) => sum + size, 0);
  return {
    ...fields,
    ...(announced && { 'content-length': length }),
    [sensitiveHeaders]: secret ? Object.keys(fields).slice(0, 1) : [],
  };
}

function sendBody(stream, { chunks, trailers }) {
  stream.on('wantTrailers', () => stream.sendTrailers(trailers));
  for (const size of chunks) stream.write(NOISE.subarray(NOISE.length - size));
  stream.end();
}

async function observe(stream, head) {
  const hash = createHash('sha1');
  let trailers = null;
  stream.on('trailers', (received) => (trailers = { ...received }));
  await once(
    stream.on('data', (chunk) => hash.update(chunk)),
    'end',
  );
  return { head: { ...(await head) }, body: hash.digest('hex'), trailers };
}

/** All at once on one connection. Returns what the server and the client saw of each. */
function play(session, arrivals, exchanges) {
  const one = async ({ method, path, scheme, status, request, response }, id) => {
    const pseudo = {
      ':method': method,
      ':path': path,
      ':scheme': scheme,
      ':authority': 'a.example',
    };
    const stream = session.request(
      { ...pseudo, id, ...headOf(request) },
      { endStream: false, waitForTrailers: request.trailers !== null },
    );
    const answered = observe(
      stream,
      once(stream, 'response').then(([head]) => head),
    );
    sendBody(stream, request);
    const [served, seen] = await once(arrivals, String(id));
    const received = await seen;
    served.respond(
      { ':status': status, ...headOf(response) },
      { sendDate: false, waitForTrailers: response.trailers !== null },
    );
    sendBody(served, response);
    return [received, await answered];
  };
  return Promise.all(exchanges.map(one));
}

testOnEachDriver('random exchanges are the same through the proxy as directly', async (t, io) => {
  const scenario = [settings, settings, fc.array(exchange, { minLength: 1, maxLength: 8 })];
  const property = fc.asyncProperty(...scenario, async (ofClient, ofServer, exchanges) => {
    const arrivals = new EventEmitter();
    const origin = await startH2Origin(
      t,
      (stream, head) => arrivals.emit(head.id, stream, observe(stream, head)),
      { settings: ofServer },
    );
    const proxy = await startProxy(t, [origin.address], { io, cluster: H2C });
    const by = (port) => play(connectH2(t, port, { settings: ofClient }), arrivals, exchanges);
    t.deepEqual(await by(proxy.port), await by(origin.port));
  });
  await fc.assert(property, { seed: 9113, numRuns: 25, endOnFailure: true });
});
