// The sidecar's messages about itself, as opposed to the logs of its traffic.

export const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export type Level = (typeof LEVELS)[number];

export type DiagnosticSink = (level: Level, part: string, message: string) => void;

/** While this much waits for a slow reader of standard error, further messages are dropped. */
const MAX_UNREAD_BYTES = 1 << 20;

/** With control characters escaped, so that text from outside cannot forge a line or drive a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (one) => `\\x${one.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

const standardErrorSink: DiagnosticSink = (level, part, message) => {
  if (process.stderr.writableLength > MAX_UNREAD_BYTES) return;
  process.stderr.write(
    `${new Date().toISOString()} ${level.padEnd(5)} ${part}: ${printable(message)}\n`,
  );
};

export class Diagnostics {
  constructor(
    private readonly sink: DiagnosticSink = standardErrorSink,
    public level: Level = 'info',
  ) {}

  /** `part` names the area that speaks: "xds", "config", "listener". */
  debug(part: string, message: string): void {
    this.emit('debug', part, message);
  }

  info(part: string, message: string): void {
    this.emit('info', part, message);
  }

  warn(part: string, message: string): void {
    this.emit('warn', part, message);
  }

  error(part: string, message: string): void {
    this.emit('error', part, message);
  }

  private emit(level: Level, part: string, message: string): void {
    if (LEVELS.indexOf(level) >= LEVELS.indexOf(this.level)) this.sink(level, part, message);
  }
}

/** The text of anything that was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
