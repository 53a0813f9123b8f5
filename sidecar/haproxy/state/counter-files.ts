// `stats-file` and `shm-stats-file`: the files from which a process takes its first totals.
import {
  closeSync,
  existsSync,
  ftruncateSync,
  openSync,
  readFileSync,
  renameSync,
  writeSync,
} from 'node:fs';
import { Timer, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import type { Engine } from '../../runtime/engine.js';
import type { Global } from '../config/global.js';
import { dumpCounters, loadCounters } from './counters.js';

/** A stats-file follows this line. */
const SHARED_HEADER = '// pillion shared counters, format 1\n';
const SAVE_INTERVAL = 1000;

type Guids = () => Global['guids'];

/** Keeps the totals in a file of its own for as long as the process runs, for a successor to take. */
class SharedFile implements TimerOwner {
  private readonly fd: number;
  private readonly timer: Timer;

  /** It is a new file, so a predecessor goes on writing to one that nobody reads. */
  constructor(
    private readonly engine: Engine,
    private readonly guids: Guids,
    path: string,
  ) {
    const draft = `${path}.${process.pid}`;
    this.fd = openSync(draft, 'wx', 0o600);
    this.timer = new Timer(engine.clock, this);
    this.onTimer();
    renameSync(draft, path);
  }

  onTimer(): void {
    this.timer.start(SAVE_INTERVAL);
    const text = SHARED_HEADER + dumpCounters(this.engine, this.guids());
    ftruncateSync(this.fd, writeSync(this.fd, text, 0));
  }

  /** As in HAProxy, a stop with no successor resets the totals. */
  close(): void {
    this.timer.cancel();
    ftruncateSync(this.fd, 0);
    closeSync(this.fd);
  }
}

function load(engine: Engine, guids: Guids, path: string, text: string): void {
  const faulty = loadCounters(engine, guids(), text);
  if (faulty.length > 0)
    engine.diagnostics.warn(
      'config',
      `${path}:${faulty[0]}  this line is not of a stats-file; ${faulty.length} were left out`,
    );
}

/** Returns whether a predecessor has left totals in it. */
function share(engine: Engine, guids: Guids, path: string): boolean {
  const text = existsSync(path) ? readFileSync(path, 'latin1') : '';
  if (text !== '' && !text.startsWith(SHARED_HEADER)) throw new Error('it has another format');
  load(engine, guids, path, text);
  engine.shared.part('shared counters', () => new SharedFile(engine, guids, path));
  return text !== '';
}

/** A file that cannot be used is no reason not to serve. `global` gives the settings in force. */
export function restoreCounters(engine: Engine, global: () => Global): void {
  const { statsFile, sharedStatsFile } = global().process;
  const guids: Guids = () => global().guids;
  const attempt = <T>(path: string | undefined, work: (path: string) => T): T | undefined => {
    try {
      return path === undefined ? undefined : work(path);
    } catch (error) {
      engine.diagnostics.warn('config', `cannot use the counters of ${path}: ${messageOf(error)}`);
      return undefined;
    }
  };
  if (attempt(sharedStatsFile, (path) => share(engine, guids, path))) return;
  attempt(statsFile, (path) => load(engine, guids, path, readFileSync(path, 'latin1')));
}
