// The conditions of `.if` and of `-cc`.
import type { Environment } from '../../rules/syntax.js';

export const HAPROXY_VERSION = '3.4.0';
/** Those of HAProxy's build features that Pillion has. */
export const FEATURES = ['GETADDRINFO'];

/** Negative if ours is older than `other`. A development version precedes its release. */
function compareVersion(other: string): number {
  const parts = /^(\d+)(?:\.(\d+))?(?:\.(\d+))?(-(?:dev|pre|rc))?/.exec(other);
  if (parts === null) throw new Error(`"${other}" is not a version`);
  const differences = HAPROXY_VERSION.split('.').map(
    (ours, index) => Number(ours) - Number(parts[index + 1] ?? 0),
  );
  return differences.find((difference) => difference !== 0) ?? (parts[4] === undefined ? 0 : 1);
}

const PREDICATES: Record<string, (args: string[], env: Environment) => boolean> = {
  defined: ([name], env) => env(name) !== undefined,
  feature: ([name]) => FEATURES.includes(name),
  enabled: ([name]) => FEATURES.includes(name),
  streq: ([a, b = '']) => a === b,
  strneq: ([a, b = '']) => a !== b,
  strstr: ([a, b = '']) => a.includes(b),
  version_atleast: ([version]) => compareVersion(version) >= 0,
  version_before: ([version]) => compareVersion(version) < 0,
};

/** "!" binds most tightly, then "&&", then "||". An empty condition is false. */
export function evaluate(text: string, env: Environment): boolean {
  const tokens = text.match(/\w+\([^()]*\)|&&|\|\||-?\w+|\S/g) ?? [];
  let at = 0;
  const accept = (token: string): boolean => tokens[at] === token && ++at > 0;
  const chain = (operator: string, operand: () => boolean): boolean[] => {
    const values = [operand()];
    while (accept(operator)) values.push(operand());
    return values;
  };
  const anyOf = (): boolean => chain('||', () => chain('&&', term).every(Boolean)).some(Boolean);
  const term = (): boolean => {
    if (accept('!')) return !term();
    if (accept('(')) {
      const value = anyOf();
      if (!accept(')')) throw new Error(`")" is missing in "${text}"`);
      return value;
    }
    const token = tokens[at++] ?? '';
    if (/^-?\d+$/.test(token)) return Number(token) !== 0;
    const [, name = '', args = ''] = /^(\w+)\((.*)\)$/.exec(token) ?? [];
    if (!Object.hasOwn(PREDICATES, name))
      throw new Error(`unknown or unsupported predicate "${token}"`);
    return PREDICATES[name](args.split(','), env);
  };
  const value = tokens.length > 0 && anyOf();
  if (at < tokens.length) throw new Error(`unexpected "${tokens[at]}" in "${text}"`);
  return value;
}
