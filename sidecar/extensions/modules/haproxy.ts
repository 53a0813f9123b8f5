// haproxy.cfg's `module` section and `filter module`, which are Pillion's own.
import type { Feature } from '../../haproxy/config/features/feature.js';
import { textOf } from '../../haproxy/config/lines.js';
import { resourceOf } from '../../haproxy/config/resource.js';
import { parseDuration } from '../../model/duration.js';
import type { Module } from '../../model/generated/types.js';

export const modules: Feature = {
  sections: {
    module(header, { whole, place }) {
      const spec: Module = { name: textOf(header.take("the module's name")) };
      whole.finishers.push(() => [resourceOf('module', place, spec)]);
      return {
        file: (words) => (spec.file = textOf(words.take('the file'))),
        revision: (words) => (spec.revision = textOf(words.take('the revision'))),
        timeout(words) {
          const time = words.take('the time');
          spec.timeout = parseDuration(/^\d+$/.test(time) ? `${time}ms` : time);
        },
        config(words) {
          const name = textOf(words.take('the name'));
          (spec.config ??= []).push({ name, value: textOf(words.take('the value')) });
        },
      };
    },
  },
  filters: { module: (words) => ({ module: { name: textOf(words.take("the module's name")) } }) },
};
