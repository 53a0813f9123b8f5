// Reads and edits the parameters in a request's target.
import { unescape } from 'node:querystring';

export interface Parameter {
  /** These two are decoded. */
  readonly name: string;
  readonly value: string;
  readonly text: string;
}

export function parametersOf(target: string): Parameter[] {
  const mark = target.indexOf('?');
  if (mark < 0) return [];
  return target
    .slice(mark + 1)
    .split('&')
    .map((text) => {
      const [name] = text.split('=', 1);
      return { name: unescape(name), value: unescape(text.slice(name.length + 1)), text };
    });
}

export function withParameters(target: string, texts: readonly string[]): string {
  const [path] = target.split('?', 1);
  return texts.length === 0 ? path : `${path}?${texts.join('&')}`;
}
