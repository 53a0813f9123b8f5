// Real processes under a memory limit, and bursts past it.
import { once } from 'node:events';
import http2 from 'node:http2';
import test from 'ava';
import { times } from '#support/capped.js';
import { DRIVERS } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { startH2Origin } from '#support/h2.js';
import { freePort, send } from '#support/origin.js';
import { pillion, startPillion, startSidecar } from '#support/process.js';
import { meshOf } from '#support/workers.js';

const LIMIT = ['--memory-limit', '160Mi'];
const BODY = Buffer.alloc(500_000);

function startDownloads(t) {
  const answer = (stream) => {
    stream.on('error', () => {}).respond();
    stream.end(BODY);
  };
  return startH2Origin(t, answer, { maxSessionMemory: 100_000 });
}

/** Opens downloads that it does not read until the sidecar refuses, and then drops them all. */
async function burst(t, sidecar, port) {
  let refuses = false;
  const refusal = sidecar.printed(/refusing new requests|ending the oldest/).then(() => {
    refuses = true;
  });
  const sessions = [];
  while (!refuses && sessions.length < 1000) {
    const settings = { initialWindowSize: 0 };
    const session = http2.connect(`http://127.0.0.1:${port}`, { settings });
    sessions.push(session.on('error', () => {}));
    const heads = times(10, () =>
      once(
        session.request().on('error', () => {}),
        'response',
      ),
    );
    await Promise.race([Promise.allSettled(heads), refusal]);
  }
  t.true(refuses);
  const seen = sidecar.output().length;
  for (const session of sessions) session.destroy();
  await sidecar.printed(RegExp(`^[^]{${seen},}no load is shed`));
  t.is((await send(port)).body.length, BODY.length);
}

const RUNS = DRIVERS.map((io) => ['--io', io]);
if (DRIVERS.includes('native')) RUNS.push(['--workers', '2']);

for (const flags of RUNS) {
  test.serial(`serves again after a burst past the limit (${flags.join(' ')})`, async (t) => {
    const { address } = await startDownloads(t);
    const mesh = meshOf([address], { cluster: { transport: { protocol: 'http2' } } });
    const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
    const sidecar = await startSidecar(t, ['--config', file, ...LIMIT, ...flags]);
    await burst(t, sidecar, await sidecar.portOf('in'));
    t.is((await sidecar.admin('/live')).status, 200);
  });
}

function haproxyFile(t, address, port) {
  const text = `defaults
  mode http
  timeout connect 30s
  timeout client 90s
  timeout server 90s
listen in
  bind 127.0.0.1:${port}
  server a ${address} proto h2
`;
  return scratchFile(t, text, 'haproxy.cfg');
}

test.serial('pillion -f has the same guard', async (t) => {
  const { address } = await startDownloads(t);
  const port = await freePort();
  const sidecar = startPillion(t, ['-db', '-m', '160', '-f', haproxyFile(t, address, port)]);
  await sidecar.printed(/sidecar: started/);
  await burst(t, sidecar, port);
});

test.serial('pillion -f names a limit that it cannot use', async (t) => {
  const file = haproxyFile(t, '127.0.0.1:1', await freePort());
  t.regex((await pillion('-m', '1G', '-f', file)).stderr, /-m: "1G" is not a number of megabytes/);
  t.regex((await pillion('-m', '10', '-f', file)).stderr, /-m: the sidecar needs at least 64Mi/);
});
