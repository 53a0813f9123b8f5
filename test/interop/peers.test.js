// Other people's clients and proxies, over HTTP/2 and TLS.
import { execFile } from 'node:child_process';
import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { promisify } from 'node:util';
import test from 'ava';
import { chromium } from 'playwright-core';
import { scratchFile, scratchFolder } from '#support/files.js';
import { callUnary, connectGrpc, startGrpcServer, statusOf } from '#support/grpc.js';
import { accepts, freePort, send } from '#support/origin.js';
import {
  envoyCommand,
  haproxyCommand,
  nginxCommand,
  pillionFile,
  writePki,
} from '#support/peer-configs.js';
import { startProgram, startSidecar } from '#support/process.js';
import { startWebSocketEcho } from '#support/websocket.js';

const BODY = randomBytes(600_000).toString('hex');
const PROXIES = { nginx: nginxCommand, HAProxy: haproxyCommand, Envoy: envoyCommand };
const LINKS = {
  h2c: () => ({ h2: true }),
  'HTTP/2 with mutual TLS': (tls) => ({ h2: true, tls, mutual: true }),
  'HTTP/1.1 with TLS': (tls) => ({ tls }),
};

async function run(program, ...args) {
  return (await promisify(execFile)(program, args, { maxBuffer: 1 << 26 })).stdout;
}

/** Sends back a request's body, or the path of one that has none. */
async function startEcho(t) {
  const echo = await startWebSocketEcho(t, async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    response.setHeader('content-type', 'text/plain').end(body.length > 0 ? body : request.url);
  });
  // nghttp fills its CONTINUATION frames with more than Node takes by default.
  echo.server.maxHeaderSize = 65_536;
  return echo;
}

/** It tells its client, in x-version, which version of HTTP that has spoken. */
async function startPillion(t, setup) {
  const extra = {
    http_request: ['set-var(txn.version) req.ver'],
    http_response: ['set-header x-version %[var(txn.version)]'],
  };
  const sidecar = await startSidecar(t, ['--config', pillionFile({ ...setup, port: 0, extra })]);
  return sidecar.portOf('in');
}

async function startPeer(t, command, setup) {
  const port = await freePort();
  const peer = startProgram(t, command({ ...setup, port }));
  let running = true;
  void peer.exited.then(() => (running = false));
  while (running) {
    if (await accepts(port)) return port;
    await pause(20);
  }
  throw new Error(peer.output());
}

/** Pillion, accepting that kind of link, in front of an echo. */
async function startServing(t, linkWith) {
  const folder = scratchFolder(t);
  const pki = await writePki(folder);
  const accepts = linkWith(pki);
  const port = await startPillion(t, { folder, accepts, origin: (await startEcho(t)).port });
  return { ...accepts, pki, url: `${accepts.tls ? 'https' : 'http'}://127.0.0.1:${port}` };
}

for (const [name, linkWith] of Object.entries(LINKS)) {
  test.serial(`curl uploads and downloads by ${name}`, async (t) => {
    const { url, pki, h2 } = await startServing(t, linkWith);
    const output = await run(
      ...['curl', '-sS', '--noproxy', '*', h2 ? '--http2-prior-knowledge' : '--http1.1'],
      ...['--cacert', pki.ca, '--cert', pki.identity, '--data-binary', `@${scratchFile(t, BODY)}`],
      ...['--write-out', ' %{http_version} %{http_code}', url],
    );
    t.true(output === `${BODY} ${h2 ? '2' : '1.1'} 200`, output.slice(-100));
  });

  if (linkWith().h2) {
    test.serial(
      `nghttp works with padding, CONTINUATION and small windows by ${name}`,
      async (t) => {
        const { url, pki } = await startServing(t, linkWith);
        const output = await run(
          ...['nghttp', '--padding=200', '--continuation', '-w12', '-W12', '--header-table-size=0'],
          ...[`--cert=${pki.identity}`, `--key=${pki.identity}`, '-d', scratchFile(t, BODY), url],
        );
        t.true(output === BODY, output.slice(-100));
      },
    );
  }
}

for (const [name, linkWith] of [
  ['h2c', LINKS.h2c],
  ['HTTP/2 with TLS', (tls) => ({ h2: true, tls })],
]) {
  test.serial(`h2load has every request answered by ${name}`, async (t) => {
    const { url } = await startServing(t, linkWith);
    const body = scratchFile(t, BODY.slice(0, 5000));
    const output = await run('h2load', '-n2000', '-c4', '-m50', '-d', body, url);
    t.regex(output, /protocol: h2[^]* 2000 succeeded[^]* 2000 2xx[^]*\(10000000\) data/);
  });
}

test.serial('Chromium loads a page, fetches and holds a WebSocket, all by HTTP/2', async (t) => {
  const folder = scratchFolder(t);
  const tls = await writePki(folder);
  const echo = await startEcho(t);
  const port = await startPillion(t, { folder, accepts: { h2: true, tls }, origin: echo.port });
  const { publicKey } = new X509Certificate(readFileSync(tls.identity));
  const pin = createHash('sha256').update(publicKey.export({ type: 'spki', format: 'der' }));
  const browser = await chromium.launch({
    executablePath: (await run('which', 'chromium')).trim(),
    args: [
      `--ignore-certificate-errors-spki-list=${pin.digest('base64')}`,
      // The browser's own services must reach nothing.
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
  t.teardown(() => browser.close());
  const page = await browser.newPage();
  const loaded = await page.goto(`https://127.0.0.1:${port}/page`);
  t.deepEqual([await page.textContent('body'), loaded.headers()['x-version']], ['/page', '2.0']);

  const intact = await page.evaluate((body) => {
    const post = async (_, id) => {
      const response = await fetch(`/${id}`, { method: 'POST', body: body.slice(id) });
      return (await response.text()) === body.slice(id);
    };
    return Promise.all(Array.from({ length: 10 }, post));
  }, BODY);
  t.deepEqual(intact, Array(10).fill(true));

  const devtools = await page.context().newCDPSession(page);
  await devtools.send('Network.enable');
  const handshake = once(devtools, 'Network.webSocketHandshakeResponseReceived');
  const outcome = await page.evaluate(
    ([url, body]) =>
      new Promise((resolve) => {
        const socket = new WebSocket(url);
        let echoed = false;
        socket.onopen = () => socket.send(body);
        socket.onmessage = ({ data }) => {
          echoed = data === body;
          socket.close(1000);
        };
        socket.onclose = ({ code }) => resolve({ echoed, code });
      }),
    [`wss://127.0.0.1:${port}/chat`, BODY],
  );
  t.deepEqual(outcome, { echoed: true, code: 1000 });
  t.is((await handshake)[0].response.headers['x-version'], '2.0');
});

for (const [peer, command] of Object.entries(PROXIES)) {
  for (const [name, linkWith] of Object.entries(LINKS)) {
    for (const role of ['client', 'server']) {
      /** The two proxies with the link between them, and `ends` at both ends. Returns the first's port. */
      const startChain = async (t, origin, ends) => {
        const folder = scratchFolder(t);
        const link = linkWith(await writePki(folder));
        const starters = [
          (setup) => startPeer(t, command, setup),
          (setup) => startPillion(t, setup),
        ];
        const [first, second] = role === 'client' ? starters : starters.toReversed();
        const inner = await second({ folder, origin: origin.port, accepts: link, calls: ends });
        return first({ folder, origin: inner, accepts: ends, calls: link });
      };

      test.serial(`${peer} works as a ${role} by ${name}`, async (t) => {
        const port = await startChain(t, await startEcho(t), {});
        const sizes = [1, 100, 16_384, 65_535, 65_536, 300_000, BODY.length];
        for (const round of ['new connections', 'used ones']) {
          const post = async (size) => {
            const { status, body } = await send(port, { method: 'POST', body: BODY.slice(-size) });
            t.deepEqual([status, body === BODY.slice(-size)], [200, true], `${size} on ${round}`);
          };
          await Promise.all(sizes.map(post));
        }
        const { body, headers } = await send(port, { path: '/a?b' });
        const version = role === 'client' && linkWith().h2 ? '2.0' : '1.1';
        t.deepEqual([body, headers['x-version']], ['/a?b', version]);
      });

      if (!linkWith().h2) continue;
      test.serial(`${peer} carries gRPC as a ${role} by ${name}`, async (t) => {
        const client = connectGrpc(t, await startChain(t, await startGrpcServer(t), { h2: true }));
        t.true((await callUnary(client, BODY)) === BODY);
        const chat = client.chat();
        for (const word of ['one', 'two']) {
          chat.write(word);
          t.deepEqual(await once(chat, 'data'), [word]);
        }
        t.is((await statusOf(chat.end())).code, 0);
      });
    }
  }
}
