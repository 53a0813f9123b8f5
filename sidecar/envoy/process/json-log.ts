// The sidecar's own messages as JSON, where a bootstrap's application_log_config asks for that.
import { writeMessage, type DiagnosticSink } from '../../base/diagnostics.js';
import { partOf } from '../admin/upstreams.js';
import type { Bootstrap } from '../config/bootstrap.js';
import type { Message } from '../config/schema.js';

/** The time as a whole comes first, since its parts are of no use alone. */
const FLAG = /%Y-%m-%dT%T\.%[ef]Z|%g:%#|%\w/g;

/** Undefined unless the format is JSON. A flag for what Pillion does not have, such as a source line, gives nothing. */
export function jsonSinkOf({ message }: Bootstrap): DiagnosticSink | undefined {
  const config = partOf(message).part('application_log_config');
  const format = config?.part('log_format')?.raw<Message>('json_format');
  if (format === undefined) return undefined;
  return (level, part, text) => {
    const values: Record<string, string | undefined> = {
      '%l': level === 'warn' ? 'warning' : level,
      '%n': part,
      '%j': text,
      '%t': String(process.pid),
    };
    const fill = (flag: string): string =>
      flag.startsWith('%Y-') ? new Date().toISOString() : (values[flag] ?? '');
    const filled = (_key: string, value: unknown): unknown =>
      typeof value === 'string' ? value.replace(FLAG, fill) : value;
    writeMessage(JSON.stringify(format, filled));
  };
}
