// Sends a filter's own lines to log targets.
import type { LogTarget } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { LOG_LEVELS } from '../../rules/sample.js';
import type { Stream } from '../../stream/stream.js';
import { newMessage } from '../../telemetry/logs/syslog.js';
import type { FilterSite } from '../kind.js';
import { checkHeaderField } from './layouts.js';
import { Target } from './target.js';

/** The text is Latin-1. Its control characters are written as "#" and two hex digits. */
export type Notices = (stream: Stream, level: string, text: string) => void;

function escape(character: string): string {
  return `#${character.charCodeAt(0).toString(16).padStart(2, '0').toUpperCase()}`;
}

/** `key` is the field of the targets. */
export function noticesOf(
  site: FilterSite,
  key: string,
  specs: readonly LogTarget[],
  tag = 'pillion',
): Notices {
  const targets = specs.map((spec, index) =>
    within([key, index], () => new Target(spec, 'local', site.ruleSite([key, index], 'process'))),
  );
  const message = newMessage(0, '');
  message.pid = String(process.pid);
  message.tag = checkHeaderField('logTag', tag, 48);
  return ({ clock, listener: { diagnostics, shared } }, level, text) => {
    message.time = clock.epoch + clock.now;
    message.level = LOG_LEVELS.indexOf(level);
    message.text = text.replace(/[^ -~\x80-\xff]/g, escape);
    for (const target of targets)
      if (target.takes(message.level)) target.send({ clock, diagnostics, shared }, message);
  };
}
