// `pillion run`: its flags, and the signals that it answers.
import { hostname } from 'node:os';
import type { Command } from 'commander';
import { Diagnostics, messageOf, parseLevels, type Levels } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { readTextSync } from '../base/text.js';
import type { XdsProtocol } from '../model/ads.js';
import { parseDuration } from '../model/duration.js';
import { peerAddressOf } from '../model/peer-address.js';
import type { DriverName } from '../net/driver.js';
import type { FlagDefaults, Launch } from '../process/launch.js';
import type { SidecarOptions } from '../process/options.js';
import { keepAlive, stopSignal } from '../process/signals.js';
import { memorySourceOf, parseMemoryLimit } from '../runtime/memory/source.js';
import { restrainYoungGeneration } from '../runtime/memory/young-generation.js';
import { extensionFlags, flag, listFlag, parsedBy, readExtensionFlags } from './flags.js';

const MAX_WORKERS = 64;

interface RunFlags {
  config?: string[];
  control?: string;
  resources: 'pillion' | 'envoy';
  envoyConfig?: string;
  nodeId: string;
  label?: string[];
  peerAddress?: string;
  xds: XdsProtocol;
  controlCa?: string;
  controlCert?: string;
  controlKey?: string;
  controlServerName?: string;
  stateDir?: string;
  admin: string;
  adminTokenFile?: string;
  runtime?: string;
  io?: DriverName;
  workers: number | 'auto';
  accessLog?: string;
  cliSocket?: string;
  secretDir?: string[];
  checkCommandDir?: string[];
  zone?: string;
  health?: string;
  memoryLimit?: number | 'off';
  drainDelay: number;
  drainTimeout: number;
  logLevel: Levels;
}

function parseLabel(label: string): string[] {
  const parts = /^([^=]+)=(.*)$/.exec(label);
  if (parts === null) throw new Error(`--label: "${label}" must have the form key=value`);
  return parts.slice(1);
}

function checkPeerAddress(text: string): string {
  peerAddressOf(text);
  return text;
}

function readToken(file: string | undefined): string | undefined {
  if (file === undefined) return undefined;
  try {
    const token = readTextSync(file).trim();
    if (/^[!-~]{16,1024}$/.test(token)) return token;
    throw new Error('a token is 16 to 1024 visible ASCII characters, with no spaces');
  } catch (error) {
    throw new Error(`--admin-token-file ${file}: ${messageOf(error)}`, { cause: error });
  }
}

function controlOptions(flags: RunFlags, launch: Launch | null): SidecarOptions['control'] {
  const {
    control: address,
    controlCa: ca,
    controlCert: cert,
    controlKey: key,
    controlServerName: serverName = launch?.controlTls?.serverName,
  } = flags;
  if (address === undefined) return undefined;
  const secure = [ca, cert, key, serverName, launch?.controlTls].some(
    (value) => value !== undefined,
  );
  return {
    address,
    protocol: flags.xds,
    labels: Object.fromEntries((flags.label ?? []).map(parseLabel)),
    peerAddress: flags.peerAddress,
    tls: secure ? { ...launch?.controlTls, ca, cert, key, serverName } : undefined,
    stateDir: flags.stateDir,
  };
}

/** Null unless the resources are Envoy's. */
async function launchOf({ envoyConfig, resources }: RunFlags): Promise<Launch | null> {
  if (envoyConfig === undefined && resources !== 'envoy') return null;
  const { prepareLaunch } = await import('../envoy/process/launch.js');
  return prepareLaunch(envoyConfig);
}

function withDefaults(given: RunFlags, command: Command, defaults: FlagDefaults): RunFlags {
  const isUnset = (name: string): boolean =>
    [undefined, 'default'].includes(command.getOptionValueSource(name));
  const taken = Object.entries(defaults).filter(
    ([name, value]) => value !== undefined && isUnset(name),
  );
  return { ...given, ...Object.fromEntries(taken) };
}

function parseWorkers(text: string): number | 'auto' {
  if (text === 'auto') return text;
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_WORKERS) return Number(text);
  throw new Error(`give a number from 1 to ${MAX_WORKERS}, or "auto"`);
}

function workersOf(
  flags: RunFlags,
  most: number,
  diagnostics: Diagnostics,
): SidecarOptions['workers'] {
  if (flags.workers === 1 || most === 1) return undefined;
  const { countWorkers } = loadPart(() => import('../workers/count.js'));
  const count = Math.min(countWorkers(flags.workers, diagnostics), most, MAX_WORKERS);
  return count === 1 ? undefined : { count, memoryLimit: flags.memoryLimit };
}

/** Whatever is under way, be it the start, a slow disk or a dead collector, it ends in time. */
function exitAfter(timeout: number, diagnostics: Diagnostics): void {
  setTimeout(
    () => {
      diagnostics.warn('sidecar', 'stopped at --drain-timeout, before all was flushed');
      process.exit(0);
    },
    Math.min(timeout, 2 ** 31 - 1),
  );
}

async function run(command: Command, launch: Launch | null): Promise<void> {
  const flags = withDefaults(command.opts(), command, launch?.defaults ?? {});
  const { config = [], nodeId, runtime, io, accessLog, cliSocket } = flags;
  const control = controlOptions(flags, launch);
  if (config.length === 0 && control === undefined && !launch?.hasResources) {
    throw new Error('there is nothing to serve; give --config, --control or --envoy-config');
  }
  const { drainDelay, drainTimeout } = flags;
  if (drainDelay > 0 && drainDelay >= drainTimeout)
    throw new Error('--drain-delay must be shorter than --drain-timeout, which includes it');
  let quit = (): void => {};
  const quitting = new Promise<string>((resolve) => (quit = () => resolve('POST /quit')));
  const stopping = Promise.race([stopSignal(), quitting]).then((cause) => {
    exitAfter(drainTimeout, diagnostics);
    return { cause, deadline: performance.now() + drainTimeout };
  });
  const diagnostics = new Diagnostics(launch?.sink, flags.logLevel.level);
  for (const [part, level] of flags.logLevel.parts) diagnostics.partLevels.set(part, level);
  const admin = flags.admin === 'off' ? undefined : flags.admin;
  const { Sidecar } = await import('../process/sidecar.js');
  const sidecar = await Sidecar.start(
    {
      nodeId,
      config,
      control,
      source: launch?.source,
      admin,
      adminToken: readToken(flags.adminTokenFile),
      adminRoutes: launch?.adminRoutes,
      whyHeldBack: launch?.whyHeldBack,
      quit,
      health: flags.health === 'off' ? undefined : flags.health,
      memory: memorySourceOf(flags.memoryLimit),
      workers: workersOf(flags, launch?.maxWorkers ?? Infinity, diagnostics),
      runtime,
      io,
      accessLog,
      cliSocket,
      secretFolders: flags.secretDir,
      commandFolders: flags.checkCommandDir,
      ...readExtensionFlags(flags),
      zone: flags.zone,
      stateDir: flags.stateDir,
    },
    diagnostics,
  );
  process.on('SIGHUP', () => sidecar.reload());
  diagnostics.info('sidecar', `started as "${nodeId}" on the ${sidecar.engine.driver.name} driver`);

  keepAlive();
  restrainYoungGeneration(sidecar.engine.shared);
  const { cause, deadline } = await stopping;
  diagnostics.info('sidecar', `draining on ${cause}`);
  await sidecar.stop(Math.max(deadline - performance.now(), 0), drainDelay);
  diagnostics.info('sidecar', 'stopped');
  // An export to a dead collector may still hold a socket.
  process.exit(0);
}

/** Returns the same command for a dialect's command line, which brings its own launch. */
export function registerRun(program: Command): (launch: Launch) => Promise<void> {
  program
    .command('worker', { hidden: true })
    .action(() => loadPart(() => import('./worker.js')).runWorker());
  const command = program.command('run').description('run the sidecar');
  command.action(async (flags: RunFlags) => run(command, await launchOf(flags)));
  for (const option of [
    listFlag('--config <path>', 'a YAML or JSON file, or a folder of them; watched'),
    flag('--control <host:port>', 'the xDS control plane'),
    flag('--resources <types>', 'whose resource types it serves')
      .choices(['pillion', 'envoy'])
      .default('pillion'),
    flag('--envoy-config <file>', 'an Envoy bootstrap file, static or dynamic'),
    flag('--node-id <id>', "this sidecar's name").default(hostname(), 'the host name'),
    flag('--zone <name>', 'where this sidecar runs, for clusters that prefer their own zone'),
    listFlag('--label <key=value>', 'tells the control plane what this sidecar is'),
    flag(
      '--peer-address <ip[:port]>',
      'tells the control plane where peers can reach it',
    ).argParser(parsedBy(checkPeerAddress)),
    flag('--xds <variant>', 'delta, or state of the world')
      .choices(['delta', 'sotw'])
      .default('delta'),
    flag('--control-ca <file>', 'use TLS, and trust these CAs'),
    flag('--control-server-name <name>', 'use TLS, and expect this name'),
    flag('--control-cert <file>', 'use mutual TLS with this certificate'),
    flag('--control-key <file>', 'its key'),
    flag('--state-dir <folder>', "keeps servers' state, stick tables, and the last good snapshot"),
    flag('--admin <address>', 'the status page, /ready, /metrics and more; or "off"').default(
      '127.0.0.1:9901',
    ),
    flag('--admin-token-file <file>', 'its token lets other hosts make changes on the admin port'),
    flag('--health <address>', 'serve /ready, /live and /metrics alone, for probes'),
    flag('--runtime <address>', 'serve the gRPC RuntimeService, on loopback or a Unix socket'),
    flag('--cli-socket <path>', 'serve the runtime CLI on this Unix socket'),
    listFlag('--secret-dir <folder>', 'lets pushed secrets name files under this folder'),
    listFlag('--check-command-dir <folder>', 'lets pushed checks run programs under this folder'),
    ...extensionFlags('run'),
    flag('--io <driver>', 'the socket driver; native where it loads').choices(['native', 'node']),
    flag('--workers <count>', 'processes that carry traffic; "auto" follows the CPU quota')
      .argParser(parsedBy(parseWorkers))
      .default(1),
    flag('--access-log <target>', 'write JSON lines to stdout, stderr or a file'),
    flag(
      '--memory-limit <size>',
      `shed load near this, not the cgroup's limit; or "off"`,
    ).argParser(parsedBy(parseMemoryLimit)),
    flag('--drain-delay <duration>', 'how long inbound listeners still accept after SIGTERM')
      .argParser(parsedBy(parseDuration))
      .default(0, '0s'),
    flag('--drain-timeout <duration>', 'the deadline for the whole stop, flush included')
      .argParser(parsedBy(parseDuration))
      .default(25_000, '25s'),
    flag('--log-level <levels>', "for the sidecar's own messages, as in: warn,xds=debug")
      .argParser(parsedBy(parseLevels))
      .default(parseLevels('info'), 'info'),
  ]) {
    command.addOption(option);
  }
  return async (launch) => {
    await command.action(() => run(command, launch)).parseAsync([], { from: 'user' });
  };
}
