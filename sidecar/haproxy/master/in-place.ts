// The master's view of a process that is its own worker, and reloads in place.
import type { Socket } from 'node:net';
import { duplexPair, type Duplex } from 'node:stream';
import type { Engine } from '../../runtime/engine.js';
import { Connection } from '../cli/connection.js';
import { cliHostOf } from '../host.js';
import type { Worker } from './supervisor.js';

export function ownWorker(engine: Engine): Worker {
  const host = cliHostOf(engine);
  host.watch(engine);
  function connect(): Duplex {
    const [masterEnd, workerEnd] = duplexPair();
    masterEnd.on('close', () => workerEnd.destroy());
    workerEnd.on('error', () => {});
    const connection = new Connection(engine, host, 'admin', workerEnd as Socket, 0);
    connection.serve().catch(() => masterEnd.destroy());
    return masterEnd;
  }
  return { pid: process.pid, startedAt: performance.timeOrigin, reloads: 0, connect };
}
