// Describes a request to a rate limit service.
import type { RequestHead } from '../../http/message.js';
import type { RateDescriptor, RateDescriptorEntry } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import { asText } from '../authorization/attributes.js';
import { everyField, fieldReader } from '../field-match.js';
import { FORWARDED_CLIENT } from '../forwarding/client.js';

type ReadValue = (stream: Stream, request: RequestHead) => string | undefined;

interface Descriptor {
  readonly entries: { key: string; value: string }[];
}

/** Gives none, or one. */
export type Describe = (stream: Stream, request: RequestHead) => Descriptor[];

function clientAddress({ ruleState, source }: Stream): string | undefined {
  const forwarded = ruleState?.get(FORWARDED_CLIENT)?.toString();
  return forwarded ?? (source.family === 'unix' ? undefined : source.host);
}

function compileSource(field: FieldPath, entry: RateDescriptorEntry): ReadValue {
  const { value, header } = entry;
  if (entry.clientAddress) return clientAddress;
  if (value !== undefined) return () => value;
  if (header === undefined) throw new FieldError(field, 'needs a value, a header or an address');
  const read = fieldReader([...field, 'header'], header);
  return (_stream, request) => {
    const first = read(request).at(0);
    return first && asText(first);
  };
}

export function compileDescriptor(field: FieldPath, { entries = [] }: RateDescriptor): Describe {
  const makers = entries.map((entry, index) => {
    const place = [...field, 'entries', index];
    const { key, fields = [], invert = false, optional } = entry;
    if (!key) throw new FieldError([...place, 'key'], 'is required');
    const holds = everyField([...place, 'fields'], fields);
    return { key, optional, invert, holds, read: compileSource(place, entry) };
  });
  return (stream, request) => {
    const found: Descriptor['entries'] = [];
    for (const { key, optional, invert, holds, read } of makers) {
      const value = holds(request) === invert ? undefined : read(stream, request);
      if (value !== undefined) found.push({ key, value });
      else if (!optional) return [];
    }
    return found.length === 0 ? [] : [{ entries: found }];
  };
}
