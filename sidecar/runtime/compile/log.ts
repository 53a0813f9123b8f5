// Turns a listener's log into its filter, loading that only if there is one.
import type * as Logs from '../../filters/log/filter.js';
import type { Listener } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { loadPart, type Language } from './rules.js';

export function compileLog(
  { log, mode = 'http' }: Listener,
  language: Language,
): Logs.LogFilter | null {
  if (log === undefined) return null;
  const { LogFilter } = loadPart<typeof Logs>('filters/log/filter.js');
  const site = language.compiler.site(['log'], 'after-response');
  return within(['log'], () => new LogFilter(log, mode, site));
}
