// Makes the servers of reverse HTTP, and checks that its parts fit together.
import type { Server } from '../../model/generated/types.js';
import type { Proxy, Whole } from './proxy.js';

/** A server as its line has left it. */
type Draft = Server & {
  tlsTerms?: { sni?: string };
  checkTerms?: { check: { enabled?: boolean } };
};

/** Its `sni` only names connections, whose TLS is that of the bind that they came to. */
function makeReverse(server: Draft): void {
  const key = server.pool?.key ?? server.tlsTerms?.sni;
  server.address = '0.0.0.0:0';
  server.transport = { reverse: true, protocol: 'http2' };
  if (key !== undefined) server.pool = { ...server.pool, key };
  delete server.tlsTerms;
}

function serverNamed({ proxies }: Whole, name: string): Server | undefined {
  const servers = proxies.flatMap((proxy) => proxy.servers);
  return servers.find(({ value }) => value.name === name)?.value;
}

function faultOfAttachment(rule: string, whole: Whole): string | null {
  const [action, name, option] = rule.split(' ');
  if (action !== 'attach-srv') return null;
  const server = serverNamed(whole, name);
  if (server === undefined) return `there is no server "${name}"`;
  if (!server.transport?.reverse) return `the address of "${name}" is not rhttp@`;
  const isNamed = server.pool?.key !== undefined;
  if (isNamed === (option === 'name')) return null;
  return `this rule must have a "name" if, and only if, "${name}" has pool-conn-name or sni`;
}

function faultOfServer({ transport, checkTerms }: Draft, { settings }: Proxy): string | null {
  if (!transport?.reverse) return null;
  if (settings.mode !== 'http') return 'a reverse server needs mode http';
  return checkTerms?.check.enabled ? 'a reverse server cannot be checked here' : null;
}

export function finishReverseHttp(whole: Whole): void {
  for (const { value } of whole.proxies.flatMap(({ servers }) => servers))
    if (value.address?.startsWith('reverse:')) makeReverse(value);
  const report = (place: string, fault: string | null): void => {
    if (fault !== null) whole.problems.push(`${place}  ${fault}`);
  };
  for (const proxy of whole.proxies) {
    for (const { value, place } of proxy.rules.tcpRequestSession ?? [])
      report(place, faultOfAttachment(value, whole));
    for (const { value, place } of proxy.servers) report(place, faultOfServer(value, proxy));
    for (const { value, place } of proxy.binds) {
      const name = /^reverse:(.*)/.exec(value.address ?? '')?.[1];
      if (name !== undefined && serverNamed(whole, name) === undefined)
        report(place, `there is no server "${name}"`);
    }
  }
}
