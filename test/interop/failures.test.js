// Servers that die, freeze and hang up under load, with the sidecar as its own process.
import { readFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { DRIVERS } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { freePort, listen, send } from '#support/origin.js';
import { startProgram, startSidecar } from '#support/process.js';
import { OK, until } from '#support/wire.js';
import test from 'ava';

const SERVER = fileURLToPath(new URL('../support/counting-server.js', import.meta.url));

async function startMesh(t, io, ports, cluster = {}) {
  const servers = ports.map((port) => ({ name: `s${port}`, address: `127.0.0.1:${port}` }));
  const mesh = {
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
    clusters: [{ name: 'app', servers, ...cluster }],
  };
  const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const sidecar = await startSidecar(t, ['--io', io, '--config', file]);
  return { sidecar, folder: dirname(file), port: await sidecar.portOf('in') };
}

/** Sixteen clients, of which every fourth sends POSTs, each with a path of its own. */
function startLoad(port) {
  const agent = new http.Agent({ keepAlive: true });
  const seen = { sent: 0, answers: new Map(), failedGets: [], answeredPosts: [] };
  let running = true;
  const clients = Array.from({ length: 16 }, async (_, client) => {
    const post = client % 4 === 0 && { method: 'POST', body: 'an order' };
    while (running) {
      const path = `/${++seen.sent}`;
      const { status, body } = await send(port, { agent, path, ...post }).catch((error) => ({
        body: error.code,
      }));
      if (status === 200) seen.answers.set(Number(body), seen.sent);
      if (post && status === 200) seen.answeredPosts.push(path);
      if (!post && status !== 200) seen.failedGets.push(`${status} ${body}`);
    }
  });
  return {
    seen,
    async more(count) {
      const goal = seen.sent + count;
      await until(() => seen.sent >= goal);
    },
    async answerFrom(server) {
      const before = seen.sent;
      await until(() => seen.answers.get(server) > before);
    },
    async stop() {
      running = false;
      await Promise.all(clients);
      agent.destroy();
    },
  };
}

/** Puts three servers under load while `disturb` runs, and checks what clients and servers saw. */
async function survive(t, io, cluster, disturb) {
  const ports = [await freePort(), await freePort(), await freePort()];
  const { port, folder } = await startMesh(t, io, ports, cluster);
  const record = join(folder, 'posts');
  const servers = new Map();
  const start = async (at) => {
    servers.set(at, startProgram(t, [process.execPath, SERVER, String(at), record]));
    await servers.get(at).printed(/listening/);
  };
  await Promise.all(ports.map(start));
  const load = startLoad(port);
  await load.more(500);
  await disturb({ ports, servers, start, load });
  await load.stop();

  const posts = readFileSync(record, 'utf8').trim().split('\n');
  const distinct = new Set(posts);
  t.log(`${load.seen.sent} requests, of which ${posts.length} POSTs reached a server`);
  t.deepEqual(load.seen.failedGets, []);
  t.is(distinct.size, posts.length);
  t.true(load.seen.answeredPosts.length > 0);
  t.true(load.seen.answeredPosts.every((path) => distinct.has(path)));
}

for (const io of DRIVERS) {
  test.serial(
    `servers killed and restarted in turn fail no GET, and get no POST twice (${io})`,
    (t) =>
      survive(t, io, {}, async ({ ports, servers, start, load }) => {
        for (const port of [...ports, ...ports]) {
          await servers.get(port).stop('SIGKILL');
          await load.more(500);
          await start(port);
          await load.answerFrom(port);
          await load.more(200);
        }
      }),
  );

  test.serial(
    `with a per-try timeout a frozen server fails no GET, and gets no POST twice (${io})`,
    (t) =>
      survive(t, io, { retry: { perTryTimeout: '500ms' } }, async ({ ports, servers, load }) => {
        servers.get(ports[0]).signal('SIGSTOP');
        await load.more(150);
        servers.get(ports[0]).signal('SIGCONT');
        await load.answerFrom(ports[0]);
        await load.more(500);
      }),
  );

  test.serial(
    `100,000 GETs to a server that closes idle connections at random all succeed (${io})`,
    async (t) => {
      const draws = fc.sample(fc.noBias(fc.nat(99)), { seed: 5, numRuns: 1009 });
      let answered = 0;
      const server = net.createServer({ noDelay: true }, (socket) => {
        let idle;
        socket.on('data', () => {
          const draw = draws[answered++ % draws.length];
          clearTimeout(idle);
          socket.write(OK);
          // Unannounced: at once, so that the close crosses the next request, or a moment later.
          if (draw === 0) socket.destroy();
          else if (draw === 1) setImmediate(() => socket.resetAndDestroy());
          else if (draw < 20) idle = setTimeout(() => socket.destroy(), draw % 3);
        });
      });
      const origin = await listen(t, server);
      const { port, sidecar } = await startMesh(t, io, [origin.port]);
      const run = startProgram(t, [
        'h2load',
        '--h1',
        '-n100000',
        '-c32',
        `http://127.0.0.1:${port}/`,
      ]);
      await run.exited;
      t.regex(run.output(), /100000 succeeded, 0 failed.*\n.*100000 2xx/);
      const retries = /^pillion_cluster_retries_total\S* (\d+)/m.exec(
        (await sidecar.admin('/metrics')).body,
      );
      t.log(`${retries[1]} were sent again`);
      t.true(Number(retries[1]) > 0);
    },
  );
}
