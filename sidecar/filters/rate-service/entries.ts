// Finds the value of one entry of a descriptor.
import type { RequestHead } from '../../http/message.js';
import type { FieldMatch, RateDescriptorEntry } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import type { Stream } from '../../stream/stream.js';
import { compileRules } from '../access/conditions.js';
import { asText } from '../authorization/attributes.js';
import { compileValues, everyField, fieldReader } from '../field-match.js';
import { FORWARDED_CLIENT } from '../forwarding/client.js';
import { metadataAt } from '../metadata.js';
import { parametersOf } from '../query.js';

type ReadValue = (stream: Stream, request: RequestHead) => string | undefined;
type Test = (stream: Stream, request: RequestHead) => boolean;

function clientOf({ ruleState, source }: Stream): Ip | undefined {
  const forwarded = ruleState?.get(FORWARDED_CLIENT);
  return forwarded ?? (source.family === 'unix' ? undefined : new Ip(source.host));
}

function parameterOf({ target }: RequestHead, wanted: string): string | undefined {
  return parametersOf(target).find(({ name }) => name === wanted)?.value;
}

function compileNetwork(field: FieldPath, entry: RateDescriptorEntry): ReadValue {
  const { ipv4Bits = 32, ipv6Bits = 128 } = entry.clientNetwork ?? {};
  if (ipv4Bits > 32 || ipv6Bits > 128) throw new FieldError(field, 'has more bits than an address');
  const [v4, v6] = [Ip.mask(ipv4Bits, 4), Ip.mask(ipv6Bits, 16)];
  return (stream) => {
    const client = clientOf(stream);
    if (client === undefined) return undefined;
    return client.isV4 ? `${client.and(v4)}/${ipv4Bits}` : `${client.and(v6)}/${ipv6Bits}`;
  };
}

function compileSource(field: FieldPath, entry: RateDescriptorEntry): ReadValue {
  const { value, header, parameter, metadata } = entry;
  if (entry.clientAddress) return (stream) => clientOf(stream)?.toString();
  if (entry.clientNetwork) return compileNetwork([...field, 'clientNetwork'], entry);
  if (entry.cluster) return ({ cluster }) => cluster?.name;
  if (parameter !== undefined) return (_stream, request) => parameterOf(request, parameter);
  if (metadata !== undefined) {
    return (stream) => {
      const found = metadataAt(stream, metadata);
      return typeof found === 'string' && found !== '' ? found : value;
    };
  }
  if (value !== undefined) return () => value;
  if (header === undefined) throw new FieldError(field, 'needs a value, or a source of one');
  const read = fieldReader([...field, 'header'], header);
  return (_stream, request) => {
    const first = read(request).at(0);
    return first && asText(first);
  };
}

function compileParameter(field: FieldPath, match: FieldMatch): Test {
  const holds = compileValues(field, match);
  return (_stream, request) => {
    const value = parameterOf(request, match.name ?? '');
    return holds(value === undefined ? [] : [toByteString(value)]);
  };
}

function compileTests(field: FieldPath, entry: RateDescriptorEntry): Test[] {
  const { fields = [], parameters = [], clientRanges } = entry;
  const hasFields = everyField([...field, 'fields'], fields);
  const tests = parameters.map((one, index) =>
    compileParameter([...field, 'parameters', index], one),
  );
  tests.push((_stream, request) => hasFields(request));
  if (clientRanges === undefined) return tests;
  const ranges = within([...field, 'clientRanges'], () =>
    compileRules([{ clientRanges }], { connections: false, inDoubt: true }),
  );
  return [...tests, (stream) => ranges.holds(stream)];
}

export function compileEntry(field: FieldPath, entry: RateDescriptorEntry): ReadValue {
  const { invert = false } = entry;
  const read = compileSource(field, entry);
  const tests = compileTests(field, entry);
  return (stream, request) =>
    tests.every((test) => test(stream, request)) === invert ? undefined : read(stream, request);
}
