// The conditions of `.if` and of `-cc`.
import { isInstalled } from '../../base/optional.js';
import { didYouMean } from '../../base/suggest.js';
import { hasAddon } from '../../net/native/addon.js';
import { readCalls, type Environment } from '../../rules/syntax.js';
import { ADDED_BUILD_FEATURES } from '../added.js';

export const HAPROXY_VERSION = '3.4.0';

const always = (): boolean => true;
const onLinux = (): boolean => process.platform === 'linux';

/** Those of HAProxy's build features that Pillion can have. PCRE2 stands for the syntax that RE2 shares. */
const FEATURES: Record<string, () => boolean> = {
  EPOLL: onLinux,
  GETADDRINFO: always,
  HAVE_TCP_MD5SIG: hasAddon,
  HAVE_WORKING_TCP_MD5SIG: hasAddon,
  LIBCRYPT: always,
  LINUX_SPLICE: hasAddon,
  LINUX_TPROXY: hasAddon,
  OPENSSL: always,
  PCRE2: always,
  PROMEX: always,
  QUIC: () => isInstalled(`@matrixai/quic-${process.platform}-${process.arch}`),
  SSL: always,
  TPROXY: hasAddon,
  ZLIB: always,
  ...ADDED_BUILD_FEATURES,
};

const hasFeature = (name: string): boolean => Object.hasOwn(FEATURES, name) && FEATURES[name]();

/** Those that this installation has. */
export function listFeatures(): string[] {
  return Object.keys(FEATURES).filter(hasFeature).sort();
}

function isEnabled(name: string, env: Environment): boolean {
  if (name === 'SPLICE' || name === 'FAST-FORWARD')
    return env('PILLION_IO') !== 'node' && hasFeature('LINUX_SPLICE');
  if (name === 'POLL' || name === 'REUSEPORT') return true;
  return ['EPOLL', 'GETADDRINFO'].includes(name) && hasFeature(name);
}

/** Negative if `ours` is the older. A development version precedes its release, and a fourth number follows it. */
function compareVersions(ours: string, other: string): number {
  const parts = /^v?(\d+)(?:\.(\d+))?(?:\.(\d+))?(-(?:dev|pre|rc)|[.-]0*[1-9])?/.exec(other);
  if (parts === null) throw new Error(`"${other}" is not a version`);
  const differences = ours
    .split('.', 3)
    .map((part, index) => parseInt(part) - Number(parts[index + 1] ?? 0));
  const difference = differences.find((one) => one !== 0);
  if (difference !== undefined || parts[4] === undefined) return difference ?? 0;
  return /\d$/.test(parts[4]) ? -1 : 1;
}

const compareTls = (version: string): number => compareVersions(process.versions.openssl, version);

type Predicate = [count: number, test: (args: readonly string[], env: Environment) => boolean];

const PREDICATES: Record<string, Predicate> = {
  defined: [1, ([name], env) => !name.startsWith('.') && env(name) !== undefined],
  feature: [1, ([name]) => hasFeature(name)],
  enabled: [1, ([name], env) => isEnabled(name, env)],
  streq: [2, ([a, b]) => a === b],
  strneq: [2, ([a, b]) => a !== b],
  strstr: [2, ([a, b]) => a.includes(b)],
  version_atleast: [1, ([version]) => compareVersions(HAPROXY_VERSION, version) >= 0],
  version_before: [1, ([version]) => compareVersions(HAPROXY_VERSION, version) < 0],
  openssl_version_atleast: [1, ([version]) => compareTls(version) >= 0],
  openssl_version_before: [1, ([version]) => compareTls(version) < 0],
  ssllib_name_startswith: [1, ([name]) => 'OpenSSL'.startsWith(name)],
  // Node is never linked with AWS-LC.
  awslc_api_atleast: [1, () => false],
  awslc_api_before: [1, () => false],
};

function test(token: string, env: Environment): boolean {
  if (/^[+-]?(\d+|0x[\da-f]+)$/i.test(token)) return parseInt(token) !== 0;
  if (!/^\w/.test(token))
    throw new Error(token === '' ? 'the condition ends too soon' : `unexpected "${token}"`);
  const [{ name, args }] = readCalls(token, 0).calls;
  if (!Object.hasOwn(PREDICATES, name))
    throw new Error(`unknown predicate "${name}"${didYouMean(name, Object.keys(PREDICATES))}`);
  const [count, holds] = PREDICATES[name];
  // As in `defined($NAME)` with no such variable.
  if (name === 'defined' && args.length === 0) return false;
  if (args.length !== count)
    throw new Error(`${name} takes ${count === 1 ? 'one argument' : 'two arguments'}`);
  return holds(args, env);
}

/** This also bounds how deeply one can nest. */
const MAX_CONDITION_LENGTH = 1024;
const TOKEN = /\w+\((?:\\.|"(?:\\.|[^"\\])*"|'[^']*'|[^)"'\\])*\)|&&|\|\||[+-]?\w+|\S/g;

/** "!" binds most tightly, then "&&", then "||". An empty condition is false. */
export function evaluate(text: string, env: Environment): boolean {
  if (text.length > MAX_CONDITION_LENGTH)
    throw new Error(`a condition can have at most ${MAX_CONDITION_LENGTH} characters`);
  const tokens = text.match(TOKEN) ?? [];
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
    return test(tokens[at++] ?? '', env);
  };
  const value = tokens.length > 0 && anyOf();
  if (at < tokens.length) throw new Error(`unexpected "${tokens[at]}" in "${text}"`);
  return value;
}
