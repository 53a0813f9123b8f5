// HTTP/3 against ngtcp2's client and server, which share no code with our QUIC library or our framing.
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { once } from 'node:events';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import test from 'ava';
import { STATIC_FIELDS } from '#sidecar/http/h3/static-table.js';
import { scratchFolder } from '#support/files.js';
import { secretFor, SITE, startQuicListener, startQuicSender } from '#support/h3.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

const LARGE = randomBytes(1 << 20);
const LOSSY = ['--tx-loss=0.03', '--rx-loss=0.03'];

function folderWith(t, files) {
  const folder = scratchFolder(t);
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return folder;
}

/** What the client has printed. */
async function runClient(t, port, flags = []) {
  const quiet = ['--no-quic-dump', '--no-http-dump', '--exit-on-all-streams-close'];
  const target = ['127.0.0.1', String(port), `https://site.test:${port}/file`];
  const client = startProgram(t, ['gtlsclient', ...quiet, ...flags, ...target]);
  await client.exited;
  return client.output();
}

/** Our proxy before ngtcp2's server, once that answers. */
async function startServer(t, flags, sender) {
  const files = { key: SITE.privateKey, cert: SITE.certificateChain, file: LARGE, small: 'hi' };
  const folder = folderWith(t, files);
  const port = await freePort();
  const place = ['127.0.0.1', String(port), join(folder, 'key'), join(folder, 'cert')];
  startProgram(t, ['gtlsserver', '--quiet', `--htdocs=${folder}`, ...flags, ...place]);
  const proxy = await startQuicSender(t, port, sender);
  await until(async () => (await send(proxy.port, { path: '/small' })).status === 200);
  return proxy;
}

const countOf = (output, pattern) => output.match(RegExp(pattern, 'g'))?.length ?? 0;

test("ngtcp2's client gets a Retry, and then 300 responses on one connection", async (t) => {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.setHeader('seen', `${headers.version} ${headers['user-agent']}`).end('ok'),
  );
  const { port } = await startQuicListener(t, origin.address, {
    listener: { httpRequest: ['set-header version %[req.ver]'] },
  });
  const output = await runClient(t, port, ['--nstreams=300']);
  t.regex(output, /type=Retry/);
  t.is(countOf(output, /\[seen: 3\.0 nghttp3\/ngtcp2 client]/), 300);
});

for (const [title, flags] of [
  ['loses packets', LOSSY],
  ['changes its keys', ['--key-update=5ms']],
  ['starts with an unknown version', ['--version=0x1a2a3a4a', '--preferred-versions=v1']],
]) {
  test(`a client that ${title} uploads and downloads a megabyte`, async (t) => {
    const origin = await startOrigin(t, (request, response) => request.pipe(response));
    const { port } = await startQuicListener(t, origin.address);
    const folder = folderWith(t, { upload: LARGE });
    const transfer = ['--http-method=POST', `--data=${folder}/upload`, `--download=${folder}`];
    await runClient(t, port, ['--quiet', ...transfer, ...flags]);
    t.true(readFileSync(join(folder, 'file')).equals(LARGE));
  });
}

test("the client reads the static table's fields, an interim response and trailers", async (t) => {
  const fields = STATIC_FIELDS.filter(({ name }) => !/^(:|content-length)/.test(name));
  const origin = await startOrigin(t, (_, response) => {
    response.writeEarlyHints({ link: '</a.css>; rel=preload' });
    response.writeHead(
      200,
      fields.flatMap(({ name, value }) => [name, value]),
    );
    response.addTrailers({ sum: '42' });
    response.end('ok');
  });
  const output = await runClient(t, (await startQuicListener(t, origin.address)).port);
  const lines = [':status: 103', ':status: 200', 'sum: 42'];
  lines.push(...fields.map(({ name, value }) => `${name}: ${value}`));
  t.deepEqual(
    lines.filter((line) => !output.includes(`[${line}]`)),
    [],
  );
});

test("the client's name chooses a certificate, which asks for its own", async (t) => {
  const origin = await startOrigin(t);
  const certificates = [{ secret: 'site' }, { secret: 'bank', clientAuth: { ca: 'ca' } }];
  const { port } = await startQuicListener(t, origin.address, {
    secrets: [await secretFor('bank', ['localhost'])],
    bind: { tls: { certificates } },
  });
  const folder = folderWith(t, { key: SITE.privateKey, cert: SITE.certificateChain });
  const identity = [`--key=${folder}/key`, `--cert=${folder}/cert`];
  // Given an IP address, the client asks for "localhost".
  t.notRegex(await runClient(t, port), /:status/);
  const resuming = [`--session-file=${folder}/session`, ...identity];
  t.regex(await runClient(t, port, resuming), /:status: 200/);
  t.regex(await runClient(t, port, resuming), /:status: 200/);
});

test("ngtcp2's server, with Retry, answers many requests at once", async (t) => {
  const { port } = await startServer(t, ['--validate-addr', '--max-streams-bidi=20']);
  const replies = await Promise.all(
    Array.from({ length: 50 }, () => send(port, { path: '/small' })),
  );
  t.deepEqual(new Set(replies.map(({ body }) => body)), new Set(['hi']));
  t.is((await send(port, { path: '/none' })).status, 404);
  t.is((await send(port, { path: '/small', method: 'POST', body: LARGE })).body, 'hi');
});

test('a server that loses packets, and wants our certificate, sends a megabyte', async (t) => {
  const sender = { secrets: [SITE], tls: { certificate: 'site' } };
  const { port } = await startServer(t, ['--verify-client', ...LOSSY], sender);
  const [response] = await once(http.get(`http://127.0.0.1:${port}/file`), 'response');
  t.true((await buffer(response)).equals(LARGE));
});
