// HAProxy's dialect: haproxy.cfg, its flags, the runtime CLI, the stats page and the exporter.
import type { SidecarView } from '../admin/sidecar-view.js';
import { loadPart } from '../base/load.js';
import type { Dialect } from '../process/dialect.js';
import type { Relay } from '../workers/relay.js';
import type { CliSocket } from './config/global.js';
import { haproxyFormat } from './format.js';
import { cliHostOf, configurationOf, noteSidecar } from './host.js';
import { registerServices } from './services/index.js';
import { startTraces } from './trace/start.js';
import type { MainCalls, WorkerCalls } from './workers/calls.js';

const relay: Relay<WorkerCalls, MainCalls> = {
  lead: ({ engine }, serving) => loadPart(() => import('./workers/main.js')).lead(engine, serving),
  follow: ({ engine }, main) => loadPart(() => import('./workers/worker.js')).follow(engine, main),
};

/** That of --cli-socket, and those of `stats socket`. */
function cliSocketsOf(sidecar: SidecarView, path: string | undefined): CliSocket[] {
  const sockets: CliSocket[] = [];
  if (path !== undefined) sockets.push({ address: `unix:${path}`, level: 'admin' });
  const global = configurationOf(sidecar)?.global;
  if (global === undefined) return sockets;
  for (const socket of global.cliSockets) sockets.push({ ...socket, timeout: global.cliTimeout });
  return sockets;
}

function restoreCounters(sidecar: SidecarView): void {
  const first = configurationOf(sidecar)?.global;
  if (first === undefined || !(first.process.statsFile ?? first.process.sharedStatsFile)) return;
  const files = loadPart(() => import('./state/counter-files.js'));
  files.restoreCounters(sidecar.engine, () => configurationOf(sidecar)?.global ?? first);
}

export const haproxy: Dialect = {
  name: 'haproxy',
  format: haproxyFormat,
  relay,
  commandLine: {
    recognizes: ([first = '']) => /^-[^-h]/.test(first),
    async run(args, version) {
      const { runAsHaproxy } = await import('./process/command.js');
      await runAsHaproxy(args, version);
    },
  },
  attach(sidecar) {
    noteSidecar(sidecar);
    registerServices(sidecar.engine, () => cliHostOf(sidecar.engine));
  },
  async listen(sidecar, { cliSocket }, keep) {
    const { engine } = sidecar;
    restoreCounters(sidecar);
    startTraces(engine, configurationOf(sidecar)?.global.traces ?? []);
    for (const socket of cliSocketsOf(sidecar, cliSocket)) {
      const { startCli } = loadPart(() => import('./cli/socket.js'));
      keep('cli', await startCli(engine, socket, cliHostOf(engine)));
    }
  },
};
