// Backends in mode log: how they balance, and what only they may have.
import type { LogBalance, LogBalancing, Server } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { textOf } from '../lines.js';
import type { Inherited, Proxy, Whole } from '../proxy.js';
import { oneOf } from '../values.js';

export interface LogBackend {
  isBackend: boolean;
  balance?: LogBalance;
  hashKey?: string;
  hashType?: { consistent: boolean; converter: string };
}

export function takeBalance({ log }: Inherited, words: Words): void {
  const name = oneOf(words, ['roundrobin', 'random', 'sticky', 'log-hash', 'hash']);
  log.balance = name === 'log-hash' ? 'hash' : name;
  log.hashKey = log.balance === 'hash' ? textOf(words.take('the converters')) : undefined;
}

/** Each function is a converter that gives an integer, and an integer is its own hash. */
export function takeHashType({ log }: Inherited, words: Words): void {
  const consistent = oneOf(words, ['map-based', 'consistent']) === 'consistent';
  const name =
    words.rest().length === 0 ? 'sdbm' : oneOf(words, ['sdbm', 'djb2', 'wt6', 'crc32', 'none']);
  const avalanche = name !== 'none' && words.accept('avalanche');
  const converter = name === 'none' ? 'add(0)' : `${name}${avalanche ? '(1)' : ''}`;
  log.hashType = { consistent, converter };
}

export function takeLogProto(words: Words, server: Server): void {
  const counted = oneOf(words, ['legacy', 'octet-count']) === 'octet-count';
  if (server.logTransport !== 'datagram')
    server.logTransport = counted ? 'octet_counting' : undefined;
}

export function logBalancingOf({ settings: { log } }: Proxy): LogBalancing | undefined {
  const { isBackend, balance = 'roundrobin', hashKey, hashType } = log;
  if (!isBackend || balance === 'roundrobin') return undefined;
  if (balance !== 'hash' || hashType === undefined) return { balance, hashKey };
  return { balance, hashKey: `${hashKey},${hashType.converter}`, consistent: hashType.consistent };
}

export function reportLogMisfits(proxy: Proxy, { problems }: Whole): void {
  const { kind, place, settings, servers, rules } = proxy;
  const { isBackend, balance = 'roundrobin' } = settings.log;
  if (isBackend) {
    if (kind !== 'backend') problems.push(`${place}  only a backend can have mode log`);
    for (const rule of Object.values(rules).flat())
      problems.push(`${rule.place}  this line has no place in mode log`);
    return;
  }
  if (kind !== 'frontend' && balance !== 'roundrobin')
    problems.push(`${place}  balance ${balance} is supported only in mode log`);
  for (const server of servers.filter(({ value }) => value.logTransport === 'datagram'))
    problems.push(`${server.place}  a datagram server needs mode log`);
}
