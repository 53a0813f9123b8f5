// What the families of fetches are built from.
import { lookUp } from '../../base/suggest.js';
import type { Phase, RuleContext } from '../context.js';
import type { Fetch, Read } from '../keyword.js';
import type { SampleType } from '../sample.js';

/** A fetch with no arguments. Several names are separated by spaces. */
export function plain(names: string, type: SampleType, summary: string, read: Read): Fetch {
  return { names: names.split(' '), args: '', type, summary, compile: () => read };
}

type Marks = Pick<Fetch, 'needsHttp' | 'needsResponse' | 'standalone' | 'local'>;

export function marked(marks: Marks, fetches: readonly Fetch[]): Fetch[] {
  return fetches.map((fetch) => ({ ...fetch, ...marks }));
}

/** A resource's name, from the bytes that a rule or a sample has. */
export function fromBytes(name: string): string {
  return /[^ -~]/.test(name) ? Buffer.from(name, 'latin1').toString('utf8') : name;
}

/** Rules that run before any handshake see a connection that the listener has yet to count. */
export function isUncounted(phase: Phase, { session }: RuleContext): boolean {
  return phase === 'connection' && session.socket.tls === null && session.proxyHeader === null;
}

/** Returns what turns milliseconds into whole units. */
export function dateIn(unit = 's'): (milliseconds: number) => number {
  const microseconds = lookUp({ s: 1e6, ms: 1e3, us: 1 }, unit, 'unit');
  return (milliseconds) => Math.floor((milliseconds * 1000) / microseconds);
}
