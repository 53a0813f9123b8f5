// How well a limit holds across sidecars, and what their peers' traffic costs.
import { readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Engine } from '#sidecar/runtime/engine.js';
import { freePort } from '#support/origin.js';
import { write } from '#support/peer-configs.js';
import { PILLION } from './contenders.js';
import { PROXY_CORE, runLoad, startServer } from './processes.js';
import { printTable } from './report.js';
import { startOrigin } from './traffic.js';

const LIMIT = 1000;
const OFFERED = 5000;
const CONNECTIONS = 50;
const SECONDS = 10;
const CHANGES = 1000;
const TICK = 10;

async function membersOf(size) {
  const ports = new Set();
  while (ports.size < size) ports.add(await freePort());
  return [...ports].map((port, index) => ({ name: `m${index}`, address: `127.0.0.1:${port}` }));
}

/** The admitted requests in each second, and how many were offered in all. */
async function offer(sidecars, folder) {
  const logs = await Promise.all(
    sidecars.map(async ({ port }) => {
      const log = write(folder, `${port}.tsv`, '');
      const flags = [
        `-c${CONNECTIONS / sidecars.length}`,
        `--rps=${OFFERED / CONNECTIONS}`,
        `-D${SECONDS}`,
        `--log-file=${log}`,
      ];
      await runLoad(['h2load', '--h1', ...flags, `http://127.0.0.1:${port}/`]);
      return readFileSync(log, 'utf8').trim().split('\n');
    }),
  );
  const rows = logs.flat().map((line) => line.split('\t').map(Number));
  const start = rows.reduce((least, [time]) => Math.min(least, time), Infinity);
  const admitted = new Array(SECONDS + 1).fill(0);
  for (const [time, status] of rows)
    if (status === 200) admitted[Math.floor((time - start) / 1e6)]++;
  return { admitted: admitted.slice(0, SECONDS), offered: rows.length };
}

export async function fleetLimit({ folder }) {
  const origin = await startOrigin(folder, { links: [{}] });
  const peers = await membersOf(5);
  const sidecars = [];
  for (const { name } of peers) {
    const port = await freePort();
    const filters = [{ rateLimit: { requests: LIMIT, peerGroup: 'fleet' } }];
    const mesh = {
      peerGroups: [{ name: 'fleet', peers }],
      listeners: [
        { name: 'in', binds: [{ address: `127.0.0.1:${port}` }], filters, defaultCluster: 'app' },
      ],
      clusters: [{ name: 'app', servers: [{ name: 'a', address: `127.0.0.1:${origin.port}` }] }],
    };
    const flags = [
      '--node-id',
      name,
      '--admin',
      '127.0.0.1:0',
      '--config',
      write(folder, `${name}.json`, JSON.stringify(mesh)),
    ];
    sidecars.push(await startServer(PROXY_CORE, [...PILLION, 'run', ...flags], port));
  }
  await offer(sidecars, folder);
  const rows = [];
  for (const [title, entered] of [
    ['Evenly', sidecars],
    ['All at one', sidecars.slice(0, 1)],
  ]) {
    await delay(3000);
    const { admitted, offered } = await offer(entered, folder);
    const [first, ...later] = admitted;
    const mean = (total) => (total / SECONDS).toFixed(0);
    rows.push([
      title,
      mean(offered),
      mean(admitted.reduce((a, b) => a + b)),
      first,
      `${Math.min(...later)} to ${Math.max(...later)}`,
    ]);
  }
  await Promise.all([origin, ...sidecars].map((one) => one.stop()));
  printTable(['Spread', 'Offered/s', 'Admitted/s', 'First second', 'Later seconds'], rows);
}

function loopbackBytes() {
  return Number(/lo:\s*(\d+)/.exec(readFileSync('/proc/net/dev', 'utf8'))[1]);
}

/** For each member: kilobytes sent a second, and the share of a core. */
async function measureMesh(engines, keys, seconds) {
  const [bytes, cpu, start] = [loopbackBytes(), process.cpuUsage(), performance.now()];
  let made = 0;
  for (let elapsed = 0; elapsed < 1000 * seconds; elapsed = performance.now() - start) {
    for (; keys > 0 && made < (elapsed * CHANGES) / 1000; made++) {
      for (const { shared, clock } of engines) {
        const table = shared.tables.get('t');
        const row = table.obtain(made % keys);
        table.columns[0].add(row, 0, 1, clock.tick());
        table.touch(row);
      }
    }
    await delay(keys > 0 ? TICK : 1000);
  }
  const { user, system } = process.cpuUsage(cpu);
  const each = engines.length * (performance.now() - start);
  return [((loopbackBytes() - bytes) / each).toFixed(1), ((user + system) / 10 / each).toFixed(2)];
}

export async function peerTraffic({ seconds }) {
  const rows = [];
  for (const size of [3, 30]) {
    const peers = await membersOf(size);
    const engines = [];
    for (const { name } of peers) {
      const engine = await Engine.create({ diagnostics: new Diagnostics(() => {}) });
      const table = {
        name: 't',
        keyType: 'ipv4',
        expire: 60_000,
        store: ['http_req_rate(1s)'],
        peerGroup: 'fleet',
        merge: 'sum',
      };
      await engine.apply({
        source: 'control',
        put: [
          { kind: 'peerGroup', name: 'fleet', spec: { name: 'fleet', localName: name, peers } },
          { kind: 'stickTable', name: 't', spec: table },
        ],
      });
      engines.push(engine);
    }
    await delay(3000);
    for (const [title, keys] of [
      ['Idle', 0],
      ['One key', 1],
      ['1,000 keys', 1000],
    ])
      rows.push([size, title, ...(await measureMesh(engines, keys, seconds))]);
    await Promise.all(engines.map((engine) => engine.close()));
  }
  printTable(['Members', 'Load', 'KB/s sent by each', '% of a core for each'], rows);
}
