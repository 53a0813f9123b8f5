// The values of Envoy's runtime, and how it reads each as a number, a flag or a fraction.
import { isMapping } from '../../model/json.js';
import type { Message } from './schema.js';

function isFraction(value: unknown): value is Message {
  return isMapping(value) && ('numerator' in value || 'denominator' in value);
}

/** Nested keys stand for dotted ones. */
export function entriesOf(layer: Message, prefix = ''): [string, unknown][] {
  return Object.entries(layer).flatMap(([key, value]): [string, unknown][] =>
    isMapping(value) && !isFraction(value)
      ? entriesOf(value, `${prefix}${key}.`)
      : [[prefix + key, value]],
  );
}

/** Less the changes that are undefined. */
export function changed(message: Message | undefined, changes: Message): Message | undefined {
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  return given.length === 0 ? message : { ...message, ...Object.fromEntries(given) };
}

/** Each reader gives undefined for a key that is absent or has no value of that type. */
export class RuntimeValues {
  private readonly values: ReadonlyMap<string, unknown>;

  /** Of two entries with one key, the later counts. */
  constructor(entries: Iterable<readonly [string, unknown]>) {
    this.values = new Map(entries);
  }

  get keys(): string[] {
    return [...this.values.keys()];
  }

  has(key: string): boolean {
    return this.values.has(key);
  }

  number(key: string): number | undefined {
    const value = this.values.get(key);
    if (typeof value === 'number') return value;
    const isNumeric = typeof value === 'string' && /^\s*[+-]?\d+(\.\d+)?\s*$/.test(value);
    return isNumeric ? Number(value) : undefined;
  }

  integer(key: string): number | undefined {
    const value = this.number(key);
    return value !== undefined && value >= 0 ? Math.floor(value) : undefined;
  }

  flag(key: string): boolean | undefined {
    const value = this.values.get(key);
    if (typeof value === 'boolean') return value;
    const number = this.number(key);
    return Number.isInteger(number) ? number !== 0 : undefined;
  }

  /** As a FractionalPercent. A plain number is a percentage. */
  fraction(key: string): Message | undefined {
    const value = this.values.get(key);
    if (isFraction(value)) return { ...value, numerator: Number(value.numerator ?? 0) };
    const percent = this.integer(key);
    return percent === undefined ? undefined : { numerator: Math.min(percent, 100) };
  }
}
