// Runs the sidecar from Envoy's command line, as Istio's pilot-agent starts it.
import { messageOf } from '../../base/diagnostics.js';
import type { Launch } from '../../process/launch.js';
import { adminRoutesOf } from '../admin/routes.js';
import { StandIn } from '../admin/stand-in.js';
import { parseBootstrap, readBootstrap, type Bootstrap } from '../config/bootstrap.js';
import { Part } from '../config/part.js';
import { readRuntime } from '../config/runtime.js';
import { parseFlags, type EnvoyFlags } from './flags.js';
import { jsonSinkOf } from './json-log.js';
import { launchWith } from './launch.js';
import { Loggers, parseLoggerLevels } from './loggers.js';
import { sparingAdmin } from './overload.js';

/** Envoy ends at once when it is told to, so whoever stops it does not expect to wait long. */
const STOP_TIMEOUT = 5000;
const LOG_FOLDERS = '/var/log:/tmp';

/** A bootstrap's reader notes these as without effect, which they are only under `pillion run`. */
const READ_HERE = ['stats_config', 'application_log_config'];
/** pilot-agent gives certificates inline, but a plugged-in authority's revocation list by the name of its file. */
const ISTIO_REVOCATIONS = '/var/run/secrets/istio/crl';

async function bootstrapOf(flags: EnvoyFlags): Promise<Bootstrap> {
  const { configPath, configYaml, ignored } = flags;
  const given =
    configPath === undefined
      ? parseBootstrap(configYaml ?? '', '--config-yaml')
      : await readBootstrap(configPath, configYaml);
  const { id = given.node.id, cluster = given.node.cluster, zone } = flags.node;
  const locality = zone === undefined ? given.node.locality : { ...given.node.locality, zone };
  const notes = given.notes.filter((note) => !READ_HERE.includes(note));
  notes.push(...ignored.map((name) => `--${name}`));
  const message = { ...given.message, node: { ...(given.message.node as object), id, cluster } };
  // A runtime belongs to one message, and a disk layer's folder may be named for the node's cluster.
  readRuntime(new Part(message, [], () => {}), message);
  return {
    ...given,
    message,
    node: { ...given.node, id, cluster, locality },
    resources: sparingAdmin(given),
    notes,
  };
}

function loggersOf({ logLevel, componentLogLevel }: EnvoyFlags): Loggers {
  const loggers = new Loggers();
  try {
    loggers.setAll(logLevel);
    for (const [name, level] of parseLoggerLevels(componentLogLevel)) loggers.set(name, level);
  } catch (error) {
    throw new Error(`--log-level or --component-log-level: ${messageOf(error)}`, { cause: error });
  }
  return loggers;
}

export async function runAsEnvoy(
  args: readonly string[],
  version: string,
  run: (launch: Launch) => Promise<void>,
): Promise<void> {
  const flags = parseFlags(args);
  if (flags.version) return console.log(version);
  // Envoy's flags have none for this, and a mesh's configuration often names a log file.
  process.env.PILLION_LOG_DIR ??= LOG_FOLDERS;
  const loggers = loggersOf(flags);
  const bootstrap = await bootstrapOf(flags);
  const standIn = new StandIn(version, flags, bootstrap, loggers);
  const launch = launchWith(bootstrap);
  await run({
    ...launch,
    defaults: {
      ...launch.defaults,
      admin: bootstrap.admin ?? 'off',
      logLevel: loggers.levels,
      drainTimeout: STOP_TIMEOUT,
      secretDir: [ISTIO_REVOCATIONS],
    },
    maxWorkers: flags.concurrency === undefined ? undefined : Math.max(flags.concurrency, 1),
    sink: jsonSinkOf(bootstrap),
    adminRoutes: adminRoutesOf(standIn),
    whyHeldBack: () => standIn.whyHeldBack(),
    source(engine, control) {
      standIn.source = launch.source(engine, control);
      return standIn.source;
    },
  });
}
