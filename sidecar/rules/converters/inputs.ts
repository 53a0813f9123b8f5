// Makers of converters, one for each type that an input is cast to.
import type { Site } from '../context.js';
import { convertersOn, type Converter, type Convert } from '../keyword.js';
import { toBytes, toInt, toText, type Sample, type SampleType } from '../sample.js';

export const onText = convertersOn(toText);
export const onBytes = convertersOn(toBytes);

/** An input that is no integer gives no sample. */
export function onInteger(
  name: string,
  args: string,
  type: SampleType,
  summary: string,
  compile: (args: readonly string[], site: Site) => (value: bigint) => Sample | undefined,
): Converter {
  return {
    names: [name],
    args,
    type,
    summary,
    input: 'int',
    compile(given, site): Convert {
      const convert = compile(given, site);
      return (sample) => {
        const value = toInt(sample);
        return value === undefined ? undefined : convert(BigInt(value));
      };
    },
  };
}
