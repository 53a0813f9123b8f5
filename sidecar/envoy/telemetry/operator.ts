// What one of Envoy's format operators is, and the parts that several families of them use.
import { dateWriter } from '../../base/dates.js';
import { compileStrftime } from '../../rules/converters/strftime.js';
import type { Exchange } from '../../stream/exchange.js';

/** Text has a character for each byte. Undefined is "no value". */
export type Value = string | number | boolean | object | undefined;
export type Read = (stream: Exchange) => Value;

/** Is given what stands in its brackets, or ''. It throws if it cannot use that. */
export type Operator = (argument: string) => Read;
export type Operators = Record<string, Operator | undefined>;

export function plain(read: Read): Operator {
  return () => read;
}

/** Envoy adds `%3f` for a fraction, and takes Abseil's `%E3S` and `%Ez`. */
function toStrftime(format: string): string {
  return format.replace(/%%|%(\d?)f|%E([\d*])([Sf])/g, (whole, digits, precision, letter) => {
    if (whole === '%%') return whole;
    if (letter === undefined) return `%${digits}N`;
    return `${letter === 'S' ? '%S.' : ''}%${precision === '*' ? 6 : precision}N`;
  });
}

/** Writes milliseconds since 1970. */
export function compileTime(format: string, local = false): (time: number) => string {
  if (format === '' && !local) return dateWriter('utc');
  const pieces = (format || '%Y-%m-%dT%H:%M:%S.%3fZ').split('%Ez');
  const spells = pieces.map((piece) => compileStrftime(toStrftime(piece), local));
  const spellZone = compileStrftime('%z', local);
  return (time) => {
    const minutesEast = local ? -new Date(time).getTimezoneOffset() : 0;
    const moment = {
      seconds: Math.floor(time / 1000),
      nanoseconds: Math.floor((time % 1000) * 1000) * 1000,
      wall: new Date(time + minutesEast * 60_000),
      minutesEast,
    };
    const zone = spells.length > 1 ? spellZone(moment).replace(/..$/, ':$&') : '';
    return spells.map((spell) => spell(moment)).join(zone);
  };
}
