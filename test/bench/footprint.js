// What a sidecar costs beside its requests: memory, idle connections, its start, and doing nothing.
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { freePort, send } from '#support/origin.js';
import { pillionFile } from '#support/peer-configs.js';
import { pace } from './compare.js';
import { PILLION } from './contenders.js';
import { LOAD_CORE, PROXY_CORE, startServer, tryCommand } from './processes.js';
import { printTable, quantile } from './report.js';
import { startSink, withTracing } from './tracing.js';
import { startOrigin } from './traffic.js';

const TRAFFIC = { links: [{}, {}] };
const IDLE_CONNECTIONS = 10_000;
const LOAD_SECONDS = 15;
const IDLE_SECONDS = 5;

/** A control stub that serves one listener and one cluster, and a way to start its sidecars. */
async function startMesh(folder, origin, edit) {
  const [port, control] = [await freePort(), await freePort()];
  const file = pillionFile({ folder, port, origin });
  edit?.(file);
  const address = `127.0.0.1:${control}`;
  const command = [...PILLION, 'control', '--config', file, '--listen', address];
  const stub = await startServer(LOAD_CORE, command, control);
  async function startSidecar() {
    const admin = await freePort();
    const flags = ['run', '--control', address, '--admin', `127.0.0.1:${admin}`];
    const startedAt = performance.now();
    const sidecar = await startServer(PROXY_CORE, [...PILLION, ...flags], port);
    while ((await send(admin, { path: '/ready' })).status !== 200) await delay(5);
    return { ...sidecar, name: 'Pillion', readyAfter: performance.now() - startedAt };
  }
  return { stub, startSidecar };
}

async function memoryUnderLoad(sidecar, folder) {
  let peak = [0, 0];
  const sampler = setInterval(() => {
    const resident = sidecar.residentMegabytes();
    if (resident > peak[0]) peak = [resident, sidecar.privateMegabytes()];
  }, 250);
  await pace(sidecar, TRAFFIC, folder, LOAD_SECONDS);
  clearInterval(sampler);
  return `${peak[0].toFixed(0)} MB at most, ${peak[1].toFixed(0)} MB private`;
}

/** Each has had one request, and is kept alive. */
async function idleConnections(sidecar) {
  const before = sidecar.residentMegabytes();
  const sockets = [];
  const open = async () => {
    const socket = net.connect(sidecar.port, '127.0.0.1');
    sockets.push(socket);
    socket.write('GET / HTTP/1.1\r\nhost: app\r\n\r\n');
    await once(socket, 'data');
  };
  while (sockets.length < IDLE_CONNECTIONS) await Promise.all(Array.from({ length: 50 }, open));
  const each = ((sidecar.residentMegabytes() - before) * 1024) / IDLE_CONNECTIONS;
  for (const socket of sockets) socket.resetAndDestroy();
  return `${each.toFixed(1)} KB each`;
}

async function idleShare(sidecar) {
  await delay(1000);
  const before = sidecar.cpuMicroseconds();
  await delay(IDLE_SECONDS * 1000);
  return `${((sidecar.cpuMicroseconds() - before) / IDLE_SECONDS / 10_000).toFixed(3)}% of a core`;
}

export async function footprint({ folder, rounds }) {
  const origin = await startOrigin(folder, TRAFFIC);
  const mesh = await startMesh(folder, origin.port);
  const starts = [];
  // Asking whether it is ready must not take the sidecar's core from it.
  const pin = (cores) => tryCommand(['taskset', '-apc', cores, String(process.pid)]);
  pin(LOAD_CORE);
  for (let round = 0; round < rounds; round++) {
    const sidecar = await mesh.startSidecar();
    starts.push(sidecar.readyAfter);
    await sidecar.stop();
  }
  pin(`${LOAD_CORE},${PROXY_CORE}`);
  const sidecar = await mesh.startSidecar();
  const rows = [
    ['Start to ready', `${quantile(starts, 0.5).toFixed(0)} ms`],
    ['Idle', await idleShare(sidecar)],
    ['At 1,000 requests a second', await memoryUnderLoad(sidecar, folder)],
    ['10,000 idle connections', await idleConnections(sidecar)],
  ];
  await Promise.all([sidecar.stop(), mesh.stub.stop()]);

  const sink = await startSink();
  const trace = (file) => withTracing(file, { service: 'all', percent: 100, port: sink.spanPort });
  const traced = await startMesh(folder, origin.port, trace);
  const tracer = await traced.startSidecar();
  rows.push(['At that rate, all traced', await memoryUnderLoad(tracer, folder)]);
  if (!((await sink.counts()).all > 0)) throw new Error('no span came');
  await Promise.all([tracer, traced.stub, sink, origin].map((one) => one.stop()));
  printTable(['Connected to the control stub', 'Measured'], rows);
}
