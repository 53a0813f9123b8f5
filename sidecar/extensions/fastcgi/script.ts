// Finds the script that a request's path names, and keeps it within the docroot.
import type { Regex } from '../../base/regex.js';

export interface Script {
  readonly name: string;
  /** '' if there is none. */
  readonly pathInfo: string;
}

/** A backslash separates folders too, where the application runs on Windows. */
const PARENT = /(^|[/\\])\.\.($|[/\\])/;
const BAD_ESCAPE = /%(?![\da-f]{2})/i;
const CONTROL = /[^ -~\x80-\xff]/;

function decode(path: string): string {
  return path.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

export function leavesFolder(path: string): boolean {
  return PARENT.test(path);
}

/** Gives the reason if the path cannot name one. */
export function scriptOf(path: string, splitter: Regex | null, index: string): Script | string {
  if (BAD_ESCAPE.test(path)) return 'the path has a bad escape';
  const decoded = decode(path);
  if (CONTROL.test(decoded)) return 'the path has a control character';
  // No path has a line feed by now, so one can separate the groups.
  const [name, pathInfo = ''] = (splitter?.rewrite(decoded, '\\1\n\\2') ?? decoded).split('\n');
  // A group may begin or end within a segment, and so make a ".." that the path does not have.
  if (!name.startsWith('/') || [decoded, name, pathInfo].some(leavesFolder))
    return 'the path leaves the docroot';
  return { name: name.endsWith('/') ? name + index : name, pathInfo };
}
