// The functions for logging, which `core` and a transaction both have.
import { LOG_LEVELS } from '../../../rules/sample.js';
import type { Exchange } from '../../../stream/exchange.js';
import type { Methods } from '../vm/values.js';
import type { Script } from '../script.js';

export function logMethods<T>(
  scriptOf: (self: T) => Script,
  streamOf?: (self: T) => Exchange,
): Methods<T> {
  const at =
    (level: string): Methods<T>[string] =>
    (self, args) =>
      scriptOf(self).log(LOG_LEVELS.indexOf(level), args.text(1), streamOf?.(self));
  return {
    log: (self, args) => scriptOf(self).log(args.integer(1), args.text(2), streamOf?.(self)),
    deflog: at('info'),
    Debug: at('debug'),
    Info: at('info'),
    Warning: at('warning'),
    Alert: at('alert'),
  };
}
