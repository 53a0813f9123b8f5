// The attributes of spans and log records that are given as Envoy's formats.
import type { FormattedAttribute } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { Exchange } from '../../stream/exchange.js';
import type { Attributes } from '../../telemetry/traces/recent.js';
import { compileValue, textOf } from './format.js';

export const MAX_ATTRIBUTES = 128;

export type AddAttributes = (attributes: Attributes, stream: Exchange) => void;

/** Reads bytes as UTF-8. */
export function unicodeOf(bytes: string): string {
  return /[\x80-\xff]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

/** As in Envoy, every value is text. `missing` stands for an operator that has no value among others. */
export function compileAttributes(
  list: readonly FormattedAttribute[] = [],
  missing = '-',
): AddAttributes {
  if (list.length > MAX_ATTRIBUTES)
    throw new FieldError(['attributes'], `can have at most ${MAX_ATTRIBUTES} items`);
  const compiled = list.map(({ name, format = '', otherwise }, index) => {
    if (name === undefined) throw new FieldError(['attributes', index, 'name'], 'is required');
    const read = within(['attributes', index, 'format'], () => compileValue(format, missing));
    return { name, read, otherwise };
  });
  return (attributes, stream) => {
    for (const { name, read, otherwise } of compiled) {
      const value = read(stream);
      const text = value === undefined ? otherwise : unicodeOf(textOf(value));
      if (text) attributes[name] = text;
    }
  };
}
