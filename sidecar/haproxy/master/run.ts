// The life of a master whose workers are jailed: its signals, its pid file and what it tells systemd.
import type { Diagnostics } from '../../base/diagnostics.js';
import { keepAlive, stopSignal } from '../../process/signals.js';
import { launch } from '../config/launch.js';
import type { Reading } from '../process/config.js';
import type { Report } from '../process/daemon.js';
import type { HaproxyFlags } from '../process/flags.js';
import { writePid } from '../process/pid-file.js';
import type { Notify } from '../process/systemd.js';
import { Children } from './children.js';
import { withMasterSockets } from './sockets.js';

const USUAL_MAX_RELOADS = 50;

export interface MasterSetting {
  readonly flags: HaproxyFlags;
  readonly reading: Reading;
  readonly startedIn: string;
  readonly notify: Notify | null;
  readonly report: Report | null;
  readonly diagnostics: Diagnostics;
}

export async function runMaster(setting: MasterSetting): Promise<never> {
  const { flags, reading, startedIn, notify, report, diagnostics } = setting;
  const { maxReloads = USUAL_MAX_RELOADS, pidFile } = reading.global.process;
  const env = launch()?.env ?? process.env;
  const children = new Children(
    { cwd: startedIn, env, fds: reading.fds, maxReloads, notify },
    diagnostics,
  );
  const stopping = stopSignal();
  const draining = new Promise((resolve) => process.on('SIGUSR1', resolve));
  const starting = withMasterSockets(flags.masterSockets, diagnostics, async () => {
    await children.start(flags.oldPids, flags.oldSignal);
    return children;
  });
  for (const signal of ['SIGUSR2', 'SIGHUP'])
    process.on(signal, () => starting.then((master) => master.reload(false)).catch(() => {}));
  for (const signal of ['SIGTTOU', 'SIGTTIN'] as const)
    process.on(signal, () => children.signal(signal));
  await starting;
  const file = flags.values['-p'] ?? pidFile;
  if (file !== undefined) writePid(file);
  keepAlive();
  notify?.('READY', 'serving');
  await report?.(null);
  diagnostics.info(
    'sidecar',
    `the master is ${process.pid}, and its worker ${children.current.pid}`,
  );

  const ending = await Promise.race([stopping, draining, children.lost]);
  notify?.('STOPPING', 'stopping');
  if (typeof ending === 'number')
    diagnostics.error('sidecar', `the worker has ended with ${ending}`);
  if (ending === 'SIGUSR1') await Promise.race([children.stop('SIGUSR1'), stopping]);
  await children.stop('SIGTERM');
  process.exit(typeof ending === 'number' ? ending : 0);
}
