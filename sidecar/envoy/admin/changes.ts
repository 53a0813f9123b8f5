// The routes of Envoy's admin interface that change something: draining, health and the levels of logs.
import { HttpError, type Page } from '../../admin/port/page.js';
import type { Call } from '../../admin/port/routes.js';
import { messageOf } from '../../base/diagnostics.js';
import type { Engine } from '../../runtime/engine.js';
import { nameOf } from '../config/site.js';
import { parseLoggerLevels, type Loggers } from '../process/loggers.js';
import { give, type Reach } from './orders.js';
import type { StandIn } from './stand-in.js';

const OK: Page = { body: 'OK\n' };

function windDown({ draining, failsHealthChecks }: StandIn, engine: Engine): Promise<void> {
  return give(engine, { windDown: failsHealthChecks ? 'all' : draining, failsHealthChecks });
}

function inboundOf(standIn: StandIn): Reach {
  const undirected = [...standIn.resources('listener')].filter(
    ({ message }) => message.traffic_direction === undefined,
  );
  return { inboundExcept: undirected.map(({ name }) => nameOf(name)) };
}

export async function drainListeners(standIn: StandIn, { sidecar, query }: Call): Promise<Page> {
  const { engine } = sidecar;
  const reach = query.has('inboundonly') ? inboundOf(standIn) : 'all';
  const staysOpen = query.has('skip_exit');
  const graceful = query.has('graceful') || staysOpen;
  // As in Envoy, a graceful drain begins only once.
  if (graceful && standIn.draining !== null) return OK;
  engine.diagnostics.info('admin', `draining ${reach === 'all' ? 'all' : 'inbound'} listeners`);
  if (standIn.draining !== 'all') standIn.draining = reach;
  await windDown(standIn, engine);
  const close = (): Promise<void> => give(engine, { close: reach });
  if (!graceful) await close();
  else if (!staysOpen) engine.clock.after(standIn.flags.drainTime, () => void close());
  return OK;
}

export async function failHealthChecks(
  standIn: StandIn,
  { sidecar }: Call,
  fails: boolean,
): Promise<Page> {
  standIn.failsHealthChecks = fails;
  await windDown(standIn, sidecar.engine);
  return OK;
}

/** Throws, having changed nothing. */
function setLevels(loggers: Loggers, query: URLSearchParams): void {
  if (query.size > 1) throw new Error('give one of level=LEVEL, LOGGER=LEVEL and paths=LIST');
  const [[key, value]] = query;
  if (key === 'level') return loggers.setAll(value);
  const changes = parseLoggerLevels(key === 'paths' ? value : `${key}:${value}`);
  const unknown = changes.find(([name]) => !loggers.names.includes(name));
  if (unknown)
    throw new Error(`"${unknown[0]}" is no logger; there is ${loggers.names.join(', ')}`);
  for (const [name, level] of changes) loggers.set(name, level);
}

export async function logging({ loggers }: StandIn, { sidecar, query }: Call): Promise<Page> {
  if (query.size > 0) {
    try {
      setLevels(loggers, query);
    } catch (error) {
      throw new HttpError(400, messageOf(error));
    }
    await give(sidecar.engine, { levels: loggers.levels });
  }
  const lines = loggers.names.map((name) => `  ${name}: ${loggers.levelOf(name)}\n`);
  return { body: `active loggers:\n${lines.join('')}\n` };
}
