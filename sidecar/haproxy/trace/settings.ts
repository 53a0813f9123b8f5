// The language of `trace`, which the CLI, the `traces` section and -dt share.
import { Words } from '../../rules/keyword.js';
import { TraceSource, TRIGGERS } from './source.js';
import { CRITERIA, sourceKinds, TRACE_LEVELS, VERBOSITIES } from './sources.js';

const STATE_MARKS = { stopped: '.', waiting: 'w', running: 'R' };
const STATE_AFTER = { start: 'running', stop: 'stopped', pause: 'waiting' } as const;
const TITLE = 'Supported trace sources and states (.=stopped, w=waiting, R=running) :';
const FOR_ALL = ['sink', 'level', 'follow'];

/** A setting with no value gives the lines that list its choices. */
type Setting = (source: TraceSource, value: string | undefined) => string[] | null;

function choice<T extends string>(
  field: 'sink' | 'level' | 'verbosity' | 'criterion',
  [one, many]: [string, string],
  choices: () => readonly T[],
): Setting {
  return (source, value) => {
    if (value === undefined) {
      const lines = choices().map((name) => `  ${name === source[field] ? '*' : ' '} ${name}`);
      return [`Supported ${many} for source ${source.name}:`, ...lines];
    }
    if (!choices().includes(value as T))
      throw new Error(`No such trace ${one} '${value}'; there is ${choices().join(', ')}`);
    Object.assign(source, { [field]: value });
    if (field === 'criterion') source.locked = undefined;
    return null;
  };
}

function trigger(kind: (typeof TRIGGERS)[number]): Setting {
  return (source, value) => {
    const { events } = source.kind;
    const chosen = source.triggers[kind];
    if (value === undefined) {
      const lines = events.map((name) => `  ${chosen.has(name) ? '+' : '-'} ${name}`);
      return [`Supported events for source ${source.name} (+=enabled, -=disabled):`, ...lines];
    }
    if (value === 'now' && kind !== 'event') {
      source.moveTo(STATE_AFTER[kind]);
      return null;
    }
    const name = value.replace(/^[+!-]/, '');
    if (name !== 'none' && name !== 'any' && !events.includes(name))
      throw new Error(`No such trace event '${name}'`);
    const adds = name !== 'none' && !/^[!-]/.test(value);
    for (const event of events.includes(name) ? [name] : events)
      if (adds) chosen.add(event);
      else chosen.delete(event);
    if (kind === 'start' && adds && source.state === 'stopped') source.moveTo('waiting');
    return null;
  };
}

export class TraceSettings {
  readonly sources = new Map(
    Object.entries(sourceKinds()).map(([name, kind]) => [name, new TraceSource(name, kind)]),
  );
  private readonly settings: Record<string, Setting>;

  /** `rings` gives the names of those that there are. */
  constructor(rings: () => Iterable<string>) {
    const sinks = (): string[] => [...new Set(['none', 'stdout', 'stderr', 'buf0', ...rings()])];
    this.settings = {
      ...Object.fromEntries(TRIGGERS.map((kind) => [kind, trigger(kind)])),
      level: choice('level', ['level', 'trace levels'], () => TRACE_LEVELS),
      lock: choice('criterion', ['criterion', 'lock-on criteria'], () => CRITERIA),
      sink: choice('sink', ['sink', 'sinks'], sinks),
      verbosity: choice('verbosity', ['verbosity', 'trace verbosities'], () => VERBOSITIES),
      follow: (source, name) => {
        if (name === undefined)
          return [`It follows ${source.followed?.name ?? 'no other source'}.`];
        source.followed = name === 'none' ? null : this.source(name);
        return null;
      },
    };
  }

  get active(): boolean {
    return [...this.sources.values()].some(({ state }) => state !== 'stopped');
  }

  source(name: string): TraceSource {
    const source = this.sources.get(name);
    if (source === undefined) throw new Error(`No such trace source '${name}'`);
    return source;
  }

  list(describe: (source: TraceSource) => string): string[] {
    const lines = [...this.sources.values()].map(
      (source) => ` [${STATE_MARKS[source.state]}] ${source.name.padEnd(10)} ${describe(source)}`,
    );
    return [TITLE, ...lines];
  }

  /** Takes the words after `trace`, and returns what there is to say. */
  change(words: Words): string[] {
    if (words.rest().length === 0) return this.list(({ kind }) => `: ${kind.about}`);
    const name = words.take('the source');
    const all = [...this.sources.values()];
    if (name === '0') {
      for (const source of all) source.moveTo('stopped');
      return ['All traces now stopped'];
    }
    const sources = name === 'all' ? all : [this.source(name)];
    if (words.rest().length === 0)
      return ['Supported commands:', ...Object.keys(this.settings).map((one) => `  ${one}`)];
    while (words.rest().length > 0) {
      const keyword = words.take('the setting');
      if (!Object.hasOwn(this.settings, keyword))
        throw new Error(`Unknown trace keyword '${keyword}'`);
      if (name === 'all' && !FOR_ALL.includes(keyword))
        throw new Error(`'all' is only for ${FOR_ALL.join(', ')}`);
      const value = words.rest().length === 0 ? undefined : words.take('the value');
      for (const source of sources) {
        const choices = this.settings[keyword](source, value);
        if (choices) return choices;
      }
    }
    return [];
  }
}

/** The commands that -dt stands for. Its argument is a list of "SOURCE:LEVEL:VERBOSITY", all parts optional. */
export function commandsOfFlag(list: string): string[][] {
  const commands = list.split(',').flatMap((item) => {
    const [name, level, verbosity] = item.split(':');
    const names = name === '' || name === 'all' ? Object.keys(sourceKinds()) : [name];
    const details = ['level', level || 'error', 'verbosity', verbosity || 'clean'];
    return names.map((one) => [one, 'sink', 'stderr', ...details, 'start', 'now']);
  });
  const trial = new TraceSettings(() => []);
  for (const command of commands) trial.change(new Words(command));
  return commands;
}
