// The command that reads rings.
import { loadPart } from '../../base/load.js';
import type { Clock } from '../../base/clock.js';
import type { Backlog } from '../../telemetry/logs/backlog.js';
import type { CliSession, Command } from './command.js';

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

function* listRings({ engine: { shared } }: CliSession): Generator<string> {
  yield 'Supported sinks are (add -w(wait), -n(new) if needed):';
  for (const { name, description } of shared.rings.values()) {
    const dropped = shared.outputs.get(`ring:${name}`)?.dropped ?? 0;
    yield `    ${name.padEnd(10)} : type=buffer, ${dropped} dropped, ${description}`;
  }
}

export const eventCommands: Record<string, Command> = {
  'show events': {
    usage: '[RING] [-w] [-n]',
    summary: "List the rings, or show one's lines: -w waits for more, and -n skips those it has.",
    level: 'operator',
    async run(words, session) {
      const [name, ...options] = words.takeRest();
      if (name === undefined) return listRings(session);
      if (!session.engine.shared.rings.has(name)) throw new Error('No such event sink.');
      const unknown = options.find((option) => !/^-[wn0]+$/.test(option));
      if (unknown !== undefined)
        throw new Error(`Unknown option "${unknown}"; there is -w and -n.`);
      const has = (letter: string): boolean => options.join('').includes(letter);
      const { Ring } = loadPart(() => import('../../telemetry/logs/ring.js'));
      const { backlog } = Ring.open(session.engine, name);
      const lines = follow(backlog, has('n') ? backlog.end : backlog.first, has('w'), session);
      if (has('0')) throw new Error('-0 is not supported: replies are lines of text.');
      return lines;
    },
  },
};
