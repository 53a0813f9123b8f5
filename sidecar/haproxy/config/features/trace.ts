// haproxy.cfg's keywords for trace.
import type { Trace } from '../../../model/generated/types.js';
import { parseSize } from '../../../rules/sample.js';
import { takeOptions } from '../values.js';
import type { Feature } from './feature.js';

export const trace: Feature = {
  filters: {
    trace(words, { proxy }) {
      const spec: Trace = {};
      let name = 'TRACE';
      takeOptions(words, {
        name: () => (name = words.take('the name')),
        quiet: () => (spec.quiet = true),
        hexdump: () => (spec.hexdump = true),
        'random-forwarding': () => (spec.randomForwarding = true),
        'random-parsing': () => (spec.randomForwarding = true),
        'max-fwd': () => (spec.maxForward = parseSize(words.take('the size')) || undefined),
      });
      // There a name is any text, and need not be unique.
      name = name.replace(/[^\w.-]/g, '_').slice(0, 60);
      if (proxy.filters.some(({ value }) => value.name === name))
        name += `.${proxy.filters.length + 1}`;
      return { name, trace: spec };
    },
  },
};
