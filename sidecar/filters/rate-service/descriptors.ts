// Describes a request to a rate limit service, or to token buckets.
import type { RequestHead } from '../../http/message.js';
import type { RateDescriptor } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import { compileDialectFormat } from '../formats.js';
import { metadataAt, type Struct } from '../metadata.js';
import { compileEntry } from './entries.js';

const MAX_HITS = 1_000_000_000;
/** By their numbers in the service's protocol. */
const UNITS = ['UNKNOWN', 'SECOND', 'MINUTE', 'HOUR', 'DAY', 'MONTH', 'YEAR'];

interface Limit {
  readonly requestsPerUnit: number;
  readonly unit: number;
}

export interface Descriptor {
  readonly entries: { key: string; value: string }[];
  readonly hits: number | undefined;
  readonly givesBack: boolean;
  readonly limit: Limit | undefined;
  readonly quotaFields: boolean | undefined;
}

export type Describe = (stream: Stream, request: RequestHead) => Descriptor[];

/** It gives NaN for a format that makes no count. */
function compileHits(
  field: FieldPath,
  { hits, hitsFormat }: RateDescriptor,
): (stream: Stream) => number | undefined {
  if (hitsFormat === undefined) return () => hits;
  const write = within([...field, 'hitsFormat'], () => compileDialectFormat('envoy', hitsFormat));
  return (stream) => {
    const text = write(stream).trim();
    const count = text === '' ? NaN : Number(text);
    return count >= 0 && count <= MAX_HITS ? Math.floor(count) : NaN;
  };
}

function compileLimit(
  field: FieldPath,
  { limit }: RateDescriptor,
): (stream: Stream) => Limit | undefined {
  if (limit === undefined) return () => undefined;
  const { requests = 0, unit = 'unknown', metadata } = limit;
  if (metadata === undefined) {
    const fixed = { requestsPerUnit: requests, unit: UNITS.indexOf(unit.toUpperCase()) };
    if (fixed.unit < 0) throw new FieldError([...field, 'limit', 'unit'], 'is no unit of time');
    return () => fixed;
  }
  return (stream) => {
    const found = metadataAt(stream, metadata) as Struct | undefined;
    const count = found?.requests_per_unit;
    const number = UNITS.indexOf(found?.unit as string);
    if (typeof count !== 'number' || number < 0) return undefined;
    return { requestsPerUnit: count, unit: number };
  };
}

/** It gives none, or one. */
function compileDescriptor(field: FieldPath, spec: RateDescriptor): Describe {
  const { givesBack = false, quotaFields } = spec;
  const makers = (spec.entries ?? []).map((entry, index) => {
    const place = [...field, 'entries', index];
    const { key, optional } = entry;
    if (!key) throw new FieldError([...place, 'key'], 'is required');
    return { key, optional, read: compileEntry(place, entry) };
  });
  const readHits = compileHits(field, spec);
  const readLimit = compileLimit(field, spec);
  return (stream, request) => {
    const entries: Descriptor['entries'] = [];
    for (const { key, optional, read } of makers) {
      const value = read(stream, request);
      if (value !== undefined) entries.push({ key, value });
      else if (!optional) return [];
    }
    const hits = readHits(stream);
    if (Number.isNaN(hits)) return [];
    return [{ entries, hits, givesBack, limit: readLimit(stream), quotaFields }];
  };
}

/** Of a filter's `descriptors`, those that are for that moment of a stream. */
export function compileDescriptors(
  specs: readonly RateDescriptor[] | undefined,
  moment: 'start' | 'end',
): Describe {
  const describers = (specs ?? []).flatMap((spec, index) =>
    (spec.atEnd ? 'end' : 'start') === moment
      ? compileDescriptor(['descriptors', index], spec)
      : [],
  );
  return (stream, request) => describers.flatMap((describe) => describe(stream, request));
}
