import test from 'ava';
import { serve } from '#support/manual.js';
import { send, startOrigin } from '#support/origin.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 60s\n timeout server 60s\n timeout connect 60s';
const FRESH = { 'cache-control': 'max-age=600' };
const VARYING = { ...FRESH, vary: 'accept-encoding' };
const GZIPPED = { ...VARYING, 'content-encoding': 'gzip' };
const accepting = (codings) => ({ 'accept-encoding': codings });

test('the cache serves a second request only where the first response is fit for it', async (t) => {
  const rows = [
    [FRESH, {}, true],
    [{ ...FRESH, date: 'Sat, 01 Jan 2000 00:00:00 GMT' }, {}, true],
    [{ ...FRESH, status: 404 }, {}, false],
    [{ ...FRESH, pragma: 'no-cache' }, {}, false],
    [{ ...FRESH, vary: 'x-team' }, {}, false],
    [{ ...FRESH, vary: 'origin' }, {}, true],
    [{ ...FRESH, vary: 'origin' }, { origin: 'b' }, false],
    [{ ...FRESH, padding: 'x'.repeat(2000) }, {}, false],
    [FRESH, { 'cache-control': 'max-age=600' }, false],
    [FRESH, { range: 'bytes=0-0' }, true],
    [{ 'cache-control': 'public, max-age=600' }, { authorization: 'x' }, false],
    [GZIPPED, accepting('br, GZIP'), true],
    [GZIPPED, accepting('x-gzip'), true],
    [GZIPPED, accepting('*'), true],
    [GZIPPED, {}, true],
    [GZIPPED, accepting('gzip;q=0, *'), false],
    [GZIPPED, accepting(''), false],
    [{ ...VARYING, 'content-encoding': 'br' }, accepting('gzip'), false],
    [{ ...VARYING, 'content-encoding': 'own' }, accepting('own'), false],
    [VARYING, accepting('br'), true],
    [VARYING, accepting('identity;q=0'), false],
  ];
  let served = 0;
  const origin = await startOrigin(t, ({ url }, response) => {
    const [{ status = 200, ...fields }] = rows[url.slice(1)];
    response.writeHead(status, fields).end(String(served++));
  });
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    cache pages
      total-max-size 1
      max-object-size 1500
      max-age 600
      process-vary on
    listen in
      bind 127.0.0.1:PORT_in
      http-request cache-use pages
      http-response cache-store pages
      server s ${origin.address}`,
  );
  for (const [index, [fields, headers, hit]] of rows.entries()) {
    const first = await send(ports.in, { path: `/${index}`, headers: accepting('gzip') });
    const second = await send(ports.in, { path: `/${index}`, headers });
    t.is(second.body === first.body, hit, JSON.stringify([fields, headers]));
  }
});

test("compression goes by the client's order, and by the settings of both sections", async (t) => {
  const origin = await startOrigin(t, ({ headers }, response) => {
    response.setHeader('content-type', 'text/html');
    response.setHeader('asked', headers['accept-encoding'] ?? 'none');
    response.end('text '.repeat(50));
  });
  const BOTH = 'compression algo gzip deflate';
  const rows = [
    [BOTH, '', 'deflate, gzip', 'deflate'],
    [BOTH, '', 'gzip, deflate', 'gzip'],
    [BOTH, '', '*', 'deflate'],
    [BOTH, '', 'gzip;q=0.1, identity', 'gzip'],
    [BOTH, 'compression type text/css', 'gzip', undefined],
    ['compression type text/css', BOTH, 'gzip', undefined],
    [BOTH, 'compression offload', 'gzip', 'gzip', 'none'],
    [BOTH, 'compression offload', 'br', undefined],
    [`${BOTH}\n filter comp-res\n filter-sequence response comp-res`, '', 'gzip', 'gzip'],
    [`${BOTH}\n filter comp-res\n filter comp-req\n filter-sequence response comp-req`, '', 'gzip'],
  ];
  const sections = rows.map(
    ([front, back], index) => `frontend f${index}\n bind 127.0.0.1:PORT_${index}\n ${front}
      default_backend b${index}\nbackend b${index}\n ${back}\n server s ${origin.address}`,
  );
  const { ports } = await serve(t, [DEFAULTS, ...sections].join('\n'));
  for (const [index, [front, back, accepted, coding, asked = accepted]] of rows.entries()) {
    const { headers } = await send(ports[index], { headers: accepting(accepted) });
    const label = [front, back, accepted].join(' / ');
    t.deepEqual([headers['content-encoding'], headers.asked], [coding, asked], label);
  }
});
