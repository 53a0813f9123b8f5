// Keeps the messages of a start or a reload, for `show startup-logs`.
import type { Diagnostics, Level } from '../base/diagnostics.js';

const MAX_LINES = 1000;
const TAGS = { info: '[NOTICE]', warn: '[WARNING]', error: '[ALERT]' };

export function startupLine(level: Exclude<Level, 'debug'>, message: string): string {
  return `${TAGS[level].padEnd(10)} (${process.pid}) : ${message}`;
}

export class StartupLogs {
  readonly lines: string[] = [];

  /** It takes messages whatever their level, until `end`. */
  constructor(private readonly diagnostics: Diagnostics) {
    diagnostics.taps.add(this.add);
  }

  end(succeeded: boolean): void {
    this.lines.push(
      succeeded ? startupLine('info', 'Loading success.') : startupLine('warn', 'Loading failure!'),
    );
    this.diagnostics.taps.delete(this.add);
  }

  private readonly add = (level: Level, part: string, message: string): void => {
    if (level !== 'debug' && this.lines.length < MAX_LINES)
      this.lines.push(startupLine(level, `${part} : ${message}`));
  };
}
