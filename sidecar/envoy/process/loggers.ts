// Envoy's loggers and their levels, as the levels of our own parts.
import { LEVELS, PARTS, type Level, type Levels } from '../../base/diagnostics.js';

/** Errors are never silenced. */
const OUR_LEVELS = new Map<string, Level>([
  ['trace', 'debug'],
  ['debug', 'debug'],
  ['info', 'info'],
  ['warning', 'warn'],
  ['error', 'error'],
  ['critical', 'error'],
  ['off', 'error'],
]);

/** The loggers of Envoy that operators ask for, and the parts that speak of the same. */
const ALIASES = new Map<string, readonly string[]>([
  ['client', ['cluster']],
  ['config', ['config', 'xds', 'envoy']],
  ['conn_handler', ['listener']],
  ['connection', ['net', 'tls']],
  ['ext_authz', ['filter']],
  ['grpc', ['xds']],
  ['hc', ['cluster']],
  ['http', ['net']],
  ['http2', ['net']],
  ['jwt', ['filter']],
  ['main', ['sidecar']],
  ['misc', []],
  ['pool', ['cluster']],
  ['router', ['cluster']],
  ['secret', ['tls']],
  ['upstream', ['cluster']],
]);

function checkLevel(text: string): string {
  const level = text === 'warn' ? 'warning' : text;
  if (OUR_LEVELS.has(level)) return level;
  throw new Error(`"${text}" is not a level; there is ${[...OUR_LEVELS.keys()].join(', ')}`);
}

/** Reads a list such as "http:debug,misc:error". */
export function parseLoggerLevels(list: string): [logger: string, level: string][] {
  const items = list.split(',').filter((item) => item !== '');
  return items.map((item) => {
    const [logger, level, ...more] = item.split(':');
    if (level === undefined || more.length > 0) throw new Error(`"${item}" is not logger:level`);
    return [logger, checkLevel(level)];
  });
}

export class Loggers {
  readonly names = [...new Set([...ALIASES.keys(), ...PARTS])].sort();
  private general = 'info';
  private readonly own = new Map<string, string>();

  setAll(level: string): void {
    this.general = checkLevel(level);
    this.own.clear();
  }

  set(logger: string, level: string): void {
    this.own.set(logger, checkLevel(level));
  }

  levelOf(logger: string): string {
    return this.own.get(logger) ?? this.general;
  }

  /** A part that several loggers stand for follows the one that says most. */
  get levels(): Levels {
    const parts = new Map<string, Level>();
    for (const [logger, name] of this.own) {
      const level = OUR_LEVELS.get(name) as Level;
      for (const part of ALIASES.get(logger) ?? [logger]) {
        const other = parts.get(part) ?? level;
        parts.set(part, LEVELS.indexOf(level) < LEVELS.indexOf(other) ? level : other);
      }
    }
    return { level: OUR_LEVELS.get(this.general) as Level, parts };
  }
}
