// Values on their way between a module, which has Unicode text, and the engine, which has bytes.
import { types } from 'node:util';
import type * as Api from '../../../api/module.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import { fromBytes } from '../../rules/fetches/define.js';
import { clampInt, type Sample } from '../../rules/sample.js';

export function isPromise(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null)?.then === 'function';
}

function unfit(value: unknown, wanted: string): Error {
  if (!isPromise(value)) {
    const shown = typeof value === 'number' ? value : `a value of the type ${typeof value}`;
    return new Error(`${shown} is not ${wanted}`);
  }
  value.then(undefined, () => {});
  return new Error('a promise cannot be waited for here; use a hook or an action');
}

export function checkText(value: unknown): string {
  if (typeof value !== 'string') throw unfit(value, 'a string');
  return value;
}

/** It is a copy. */
export function bytesOf(value: unknown): Buffer {
  if (typeof value === 'string' || types.isUint8Array(value)) return Buffer.from(value);
  throw unfit(value, 'a string or a Uint8Array');
}

export function toModule(sample: Sample): Api.Sample {
  if (typeof sample === 'string') return fromBytes(sample);
  if (sample instanceof Ip) return sample.toString();
  return Buffer.isBuffer(sample) ? Buffer.from(sample) : sample;
}

export function fromModule(value: unknown): Sample | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value === 'string') return toByteString(value);
  if (typeof value === 'boolean') return value;
  if (typeof value === 'bigint' || Number.isInteger(value))
    return clampInt(BigInt(value as number));
  if (types.isUint8Array(value)) return Buffer.from(value);
  throw unfit(value, 'a string, an integer, a boolean or a Uint8Array');
}
