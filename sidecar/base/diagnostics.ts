// The sidecar's messages about itself, as opposed to the logs of its traffic.

export const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export type Level = (typeof LEVELS)[number];

/** The areas that speak, each of which can be given a level of its own. Extensions add theirs. */
export const PARTS: string[] =
  'admin cli cluster config dns filter listener log net rbac rules runtime sidecar snapshot systemd tls tracing workers xds'.split(
    ' ',
  );

export interface Levels {
  readonly level: Level;
  readonly parts: ReadonlyMap<string, Level>;
}

/** Reads a list such as "warn,xds=debug". */
export function parseLevels(text: string): Levels {
  let general: Level = 'info';
  const parts = new Map<string, Level>();
  for (const item of text.split(',')) {
    const equals = item.indexOf('=');
    const word = item.slice(equals + 1);
    const level = LEVELS.find((one) => one === word);
    if (level === undefined)
      throw new Error(`"${word}" is not a level; there is ${LEVELS.join(', ')}`);
    const part = equals < 0 ? null : item.slice(0, equals);
    if (part === null) general = level;
    else if (PARTS.includes(part)) parts.set(part, level);
    else throw new Error(`"${part}" is not a part; there is ${PARTS.join(', ')}`);
  }
  return { level: general, parts };
}

export type DiagnosticSink = (level: Level, part: string, message: string) => void;

/** While this much waits for a slow reader of standard error, further messages are dropped. */
const MAX_UNREAD_BYTES = 1 << 20;

/** With control characters escaped, so that text from outside cannot forge a line or drive a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (one) => `\\x${one.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

export function writeMessage(line: string): void {
  if (process.stderr.writableLength <= MAX_UNREAD_BYTES) process.stderr.write(`${line}\n`);
}

const standardErrorSink: DiagnosticSink = (level, part, message) => {
  writeMessage(`${new Date().toISOString()} ${level.padEnd(5)} ${part}: ${printable(message)}`);
};

export class Diagnostics {
  /** For the parts that do not follow `level`. */
  readonly partLevels = new Map<string, Level>();
  /** These get every message, whatever its level. */
  readonly taps = new Set<DiagnosticSink>();
  /** How many warnings there have been. */
  warnings = 0;

  constructor(
    private readonly sink: DiagnosticSink = standardErrorSink,
    public level: Level = 'info',
  ) {}

  levelOf(part: string): Level {
    return this.partLevels.get(part) ?? this.level;
  }

  /** `part` is one of PARTS. */
  debug(part: string, message: string): void {
    this.emit('debug', part, message);
  }

  info(part: string, message: string): void {
    this.emit('info', part, message);
  }

  warn(part: string, message: string): void {
    this.warnings++;
    this.emit('warn', part, message);
  }

  error(part: string, message: string): void {
    this.emit('error', part, message);
  }

  private emit(level: Level, part: string, message: string): void {
    for (const tap of this.taps) tap(level, part, message);
    if (LEVELS.indexOf(level) >= LEVELS.indexOf(this.levelOf(part)))
      this.sink(level, part, message);
  }
}

/** The text of anything that was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
