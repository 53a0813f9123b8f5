// Which files a log from a control plane may write, since it chooses both the name and the content.
import { lstatSync, realpathSync } from 'node:fs';
import { dirname, isAbsolute } from 'node:path';

export const LOG_FILE_RULE = 'it must be a plain file under a folder of PILLION_LOG_DIR';

function resolved(folder: string): string | null {
  try {
    return `${realpathSync(folder)}/`.replace('//', '/');
  } catch {
    return null;
  }
}

export function mayWriteLog(path: string): boolean {
  const home = isAbsolute(path) ? resolved(dirname(path)) : null;
  const folders = (process.env.PILLION_LOG_DIR ?? '').split(':').filter(isAbsolute).map(resolved);
  if (!folders.some((folder) => folder !== null && home?.startsWith(folder))) return false;
  try {
    return lstatSync(path, { throwIfNoEntry: false })?.isFile() ?? true;
  } catch {
    return false;
  }
}
