// The command that reads rings.
import { loadPart } from '../../base/load.js';
import type { Clock } from '../../base/clock.js';
import type { Backlog } from '../../telemetry/logs/backlog.js';
import { message, needLevel, type CliSession, type Command, type Output } from './command.js';

/** How soon a reader of a quiet ring is found to have left. */
const LEAVING_CHECK = 1000;

function nextLine(backlog: Backlog, clock: Clock): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      timer.cancel();
      backlog.watchers.delete(wake);
      resolve();
    };
    const timer = clock.after(LEAVING_CHECK, wake);
    backlog.watchers.add(wake);
  });
}

/** Lines are taken only as fast as the client reads them, and those that it misses are counted. */
async function* follow(
  backlog: Backlog,
  start: number,
  waits: boolean,
  session: CliSession,
): AsyncGenerator<string> {
  const end = waits ? Infinity : backlog.end;
  for (
    let next = start;
    next < end && !(waits && session.interrupted) && !session.closed && !session.engine.closing;
  ) {
    if (next < backlog.first) {
      const missed = backlog.first - next;
      next = backlog.first;
      yield `${missed} event${missed === 1 ? '' : 's'} dropped`;
    } else if (next < backlog.end) {
      yield Buffer.from(backlog.at(next++).slice(0, -1), 'latin1').toString();
    } else {
      await nextLine(backlog, session.engine.clock);
    }
  }
}

async function* endedByNul(lines: AsyncIterable<string>): AsyncGenerator<Output> {
  for await (const line of lines) yield { raw: `${line.replaceAll('\0', '\\0')}\0` };
}

function* listRings({ engine: { shared } }: CliSession): Generator<string> {
  yield 'Supported events sinks are listed below. Add -0(zero), -w(wait), -n(new). Any key to stop.';
  for (const { name, description } of shared.rings.values()) {
    const dropped = shared.outputs.get(`ring:${name}`)?.dropped ?? 0;
    yield `    ${name.padEnd(10)} : type=buffer, ${dropped} dropped, ${description}`;
  }
}

export const eventCommands: Record<string, Command> = {
  'show events': {
    usage: '[RING] [-w] [-n] [-0]',
    summary: "List the rings, or show one's lines: -w waits for more, and -n skips those it has.",
    level: 'user',
    async run(words, session) {
      const [name, ...options] = words.takeRest();
      if (name === undefined) return listRings(session);
      needLevel(session, 'operator');
      if (name === 'stdout' || name === 'stderr') return message('Nothing to report for this sink');
      if (!session.engine.shared.rings.has(name)) throw new Error('No such event sink');
      if (options.some((option) => !/^-[wn0]+$/.test(option))) throw new Error('unknown option');
      const has = (letter: string): boolean => options.join('').includes(letter);
      const { Ring } = loadPart(() => import('../../telemetry/logs/ring.js'));
      const { backlog } = Ring.open(session.engine, name);
      const lines = follow(backlog, has('n') ? backlog.end : backlog.first, has('w'), session);
      return has('0') ? endedByNul(lines) : lines;
    },
  },
};
