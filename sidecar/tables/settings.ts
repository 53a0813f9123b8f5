// Turns a StickTable resource into a table's settings.
import { lookUp } from '../base/suggest.js';
import { parseDuration } from '../model/duration.js';
import type { KeyType, StickTable } from '../model/generated/types.js';
import { FieldError, within } from '../model/resource.js';
import { DATA, type DataType } from './data-types.js';

const MAX_SIZE = 100_000_000;
const MAX_KEY_LENGTH = 1024;
const MAX_ARRAY = 100;
const MAX_BYTES = 16 * 2 ** 30;
const FIXED_LENGTHS: Partial<Record<KeyType, number>> = { ipv4: 4, integer: 4, ipv6: 16 };

export interface Stored {
  readonly type: DataType;
  /** 1 unless it is an array. */
  readonly length: number;
  /** In milliseconds; 0 unless it is a rate. */
  readonly period: number;
}

export interface TableSettings {
  readonly name: string;
  /** What was saved under this name is its own, if nothing is saved under `name`. */
  readonly formerName?: string;
  readonly keyType: KeyType;
  readonly keyLength: number;
  readonly size: number;
  /** Milliseconds, or Infinity. */
  readonly expire: number;
  readonly evicts: boolean;
  /** In the order of their ids. */
  readonly stored: readonly Stored[];
  readonly peerGroup: string | undefined;
  readonly sums: boolean;
  readonly byAddress: boolean;
  readonly receiveOnly: boolean;
  readonly writeTo: string | undefined;
}

function parseStored(text: string): Stored {
  const [, name = text, inner] = /^(\w+)(?:\((.*)\))?$/.exec(text.trim()) ?? [];
  const type = lookUp(DATA, name === 'server_name' ? 'server_key' : name, 'data type');
  const args = inner?.split(',').map((arg) => arg.trim()) ?? [];
  const wanted = [
    ...(type.isArray ? ['length'] : []),
    ...(type.nature === 'rate' ? ['period'] : []),
  ];
  if (args.length !== wanted.length)
    throw new Error(
      wanted.length === 0 ? `${name} takes no arguments` : `write ${name}(${wanted})`,
    );
  const length = type.isArray ? Number(args[0]) : 1;
  if (!(Number.isInteger(length) && length >= 1 && length <= MAX_ARRAY))
    throw new Error(`an array has from 1 to ${MAX_ARRAY} elements`);
  if (type.nature !== 'rate') return { type, length, period: 0 };
  const time = args[args.length - 1];
  const period = Math.ceil(parseDuration(/^\d+$/.test(time) ? `${time}ms` : time));
  if (!(period > 0 && period < 2 ** 31)) throw new Error('a period is from 1 ms to 24 days');
  return { type, length, period };
}

export function compileTable(spec: StickTable): TableSettings {
  const { name = '', keyType = 'string', size = 100_000, store = [] } = spec;
  const keyLength = FIXED_LENGTHS[keyType] ?? spec.keyLength ?? 32;
  if (!/^\S+$/.test(name)) throw new FieldError(['name'], 'is required, and has no white space');
  if (spec.keyLength !== undefined && keyType in FIXED_LENGTHS)
    throw new FieldError(['keyLength'], 'is only for string and binary keys');
  if (keyLength > MAX_KEY_LENGTH)
    throw new FieldError(['keyLength'], `can be at most ${MAX_KEY_LENGTH}`);
  if (size > MAX_SIZE) throw new FieldError(['size'], `can be at most ${MAX_SIZE}`);
  if (spec.merge === 'sum' && spec.writeTo !== undefined)
    throw new FieldError(['writeTo'], 'cannot be given with merge sum');
  const stored = store.map((text, index) => within(['store', index], () => parseStored(text)));
  const twice = stored.findIndex(
    ({ type }, index) => stored.findIndex((one) => one.type === type) < index,
  );
  if (twice >= 0)
    throw new FieldError(['store', twice], `${stored[twice].type.name} is given twice`);
  const entryBytes = stored.reduce(
    (sum, { length, period }) => sum + length * (period ? 24 : 8),
    keyLength,
  );
  if (entryBytes * size > MAX_BYTES)
    throw new FieldError(['size'], 'would let it grow past 16 GiB');
  return {
    name,
    keyType,
    keyLength,
    size,
    expire: spec.expire || Infinity,
    evicts: spec.noEviction !== true,
    stored: stored.sort((a, b) => a.type.id - b.type.id),
    peerGroup: spec.peerGroup,
    sums: spec.merge === 'sum',
    byAddress: spec.byAddress === true,
    receiveOnly: spec.receiveOnly === true,
    writeTo: spec.writeTo,
  };
}
