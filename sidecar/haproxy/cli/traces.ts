// CLI commands for traces.
import { loadPart } from '../../base/load.js';
import type { Tracer } from '../trace/tracer.js';
import { endOf, type CliSession, type Commands } from './command.js';

function tracerOf({ engine }: CliSession): Tracer {
  return loadPart(() => import('../trace/tracer.js')).Tracer.of(engine);
}

export const traceCommands: Commands = {
  trace: {
    usage: '[SOURCE|all|0] [SETTING [VALUE]]...',
    summary: 'lists the sources of traces, sets one up, or stops all',
    level: 'admin',
    run: (words, session) => tracerOf(session).change(words.takeRest()),
  },
  'show trace': {
    usage: '[SOURCE]',
    summary: 'the state of each source of traces, or the events of one',
    level: 'operator',
    run(words, session) {
      const tracer = tracerOf(session);
      const { settings } = tracer;
      const dropped = (name: string): number =>
        tracer.outputOf(settings.source(name))?.dropped ?? 0;
      if (words.rest().length === 0)
        return settings.list(
          ({ name, sink, kind }) => `-> ${sink} [drp ${dropped(name)}]  [${kind.about}]`,
        );
      const { name, sink, kind, triggers } = settings.source(words.take('the source'));
      endOf(words);
      const marks = (event: string): string =>
        Object.values(triggers)
          .map((chosen) => (chosen.has(event) ? '+' : '-').padStart(9))
          .join('');
      return [
        `Trace status for ${name}:`,
        `  - sink: ${sink} [${dropped(name)} dropped]`,
        '  - event name   :     report    start    stop    pause',
        ...kind.events.map((event) => `    ${event.padEnd(12)} :${marks(event)}`),
      ];
    },
  },
};
