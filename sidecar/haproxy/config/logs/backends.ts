// What only backends in mode log may have, and what they may not.
import type { Server } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import type { Proxy, Whole } from '../proxy.js';
import { oneOf } from '../values.js';

export function takeLogProto(words: Words, server: Server): void {
  const counted = oneOf(words, ['legacy', 'octet-count']) === 'octet-count';
  if (server.logTransport !== 'datagram')
    server.logTransport = counted ? 'octet_counting' : undefined;
}

export function reportLogMisfits(proxy: Proxy, { problems }: Whole): void {
  const { kind, place, settings, servers, rules } = proxy;
  const { isBackend } = settings.log;
  if (isBackend) {
    if (kind !== 'backend') problems.push(`${place}  only a backend can have mode log`);
    for (const rule of Object.values(rules).flat())
      problems.push(`${rule.place}  this line has no place in mode log`);
    return;
  }
  for (const server of servers.filter(({ value }) => value.logTransport === 'datagram'))
    problems.push(`${server.place}  a datagram server needs mode log`);
}
