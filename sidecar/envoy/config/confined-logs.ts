// A listener of the bootstrap that pushed filters have joined may write only where a pushed listener may.
import type { Listener } from '../../model/generated/types.js';
import { LOG_FILE_RULE, mayWriteLog } from '../telemetry/log-files.js';
import type { Note } from './part.js';

export function confineLogs({ filters = [] }: Listener, note: Note): void {
  for (const { accessLog } of filters) {
    if (accessLog?.path === undefined) continue;
    const { path } = accessLog;
    if (path === 'stdout' || path === 'stderr' || mayWriteLog(path)) continue;
    note(`lines for ${path} go to stdout: ${LOG_FILE_RULE}`, 'warn');
    accessLog.path = 'stdout';
  }
}
