// Between samples and a table's keys.
import { Ip } from '../../net/ip.js';
import type { Key } from '../../tables/key-index.js';
import type { TableSettings } from '../../tables/settings.js';
import { toBytes, toInt, toIp, toText, type Sample } from '../sample.js';

/** Undefined if the sample cannot be cast to the table's kind of key. */
export function keyOf(sample: Sample, { keyType, keyLength }: TableSettings): Key | undefined {
  if (keyType === 'string') return toText(sample).slice(0, keyLength);
  if (keyType === 'binary')
    return toBytes(sample).toString('latin1', 0, keyLength).padEnd(keyLength, '\0');
  if (keyType === 'integer' || (keyType === 'ipv4' && typeof sample === 'number')) {
    const number = toInt(sample);
    return typeof number === 'bigint' ? Number(BigInt.asIntN(32, number)) : number && number | 0;
  }
  const address = toIp(sample);
  return keyType === 'ipv6' ? address?.toV6().bytes.toString('latin1') : address?.toNumber();
}

export function sampleOf(key: Key, { keyType }: TableSettings): Sample {
  if (typeof key === 'number')
    return keyType === 'integer'
      ? key >>> 0
      : new Ip(Buffer.of(key >> 24, key >> 16, key >> 8, key));
  if (keyType === 'string') return key;
  const bytes = Buffer.from(key, 'latin1');
  return keyType === 'ipv6' ? new Ip(bytes) : bytes;
}
