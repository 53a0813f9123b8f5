// What the translation of one listener or cluster can ask about the rest, and how it gives its results.
import { createHash } from 'node:crypto';
import { messageOf } from '../../base/diagnostics.js';
import { readBytes } from '../../base/text.js';
import type { Kind, Specs } from '../../model/resource.js';
import { formatAddress, ipEndpoint } from '../../net/address.js';
import { binaryOf, textOfBytes } from './bytes.js';
import type { Part } from './part.js';
import type { Message } from './schema.js';

export type EnvoyKind = 'cluster' | 'endpoints' | 'secret' | 'listener' | 'routes' | 'extension';

/** When something else is used in the place of a resource that has not come. */
export type Fallback = 'at once' | 'after waiting';

export interface Site {
  /** All that the bootstrap file says, which is nothing if there is none. */
  readonly bootstrap: Message;
  /** What is being translated is in that file. */
  readonly isStatic: boolean;
  /** Undefined while it is awaited. With `source` it is subscribed to. */
  find(kind: EnvoyKind, name: string, source?: Part, fallback?: Fallback): Part | undefined;
  /** As `find`, but nothing waits for it, and what is not read of it is of no account. */
  peek(kind: EnvoyKind, name: string): Part | undefined;
  /** The cluster is there, or may be about to come. One that `isOptional` counts so only just after its removal. */
  hasCluster(name: string, isOptional?: boolean): boolean;
  /** The listeners that bind no port. */
  virtualListeners(): Part[];
  emit<K extends Kind>(kind: K, spec: Specs[K]): void;
}

/** Envoy's names may have any character. */
export function nameOf(text: string): string {
  const safe = text.replace(/[\s/%\p{Cc}]/gu, encodeURIComponent);
  return safe.length > 200 ? `${safe.slice(0, 180)}~${digestOf(text)}` : safe;
}

export function digestOf(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);
}

export function addressOf(address: Part): string {
  if (address.has('pipe')) return `unix:${address.need('pipe').text('path')}`;
  const socket = address.part('socket_address') ?? address.unsupported();
  const [host = '', port = 0] = [socket.text('address'), socket.number('port_value')];
  // Only a listener's own address has a use for it.
  socket.flag('ipv4_compat');
  return host.includes(':') ? formatAddress(ipEndpoint(host, port)) : `${host}:${port}`;
}

export function rangeOf(range: Part): string {
  const prefix = range.text('address_prefix') ?? '';
  // Envoy takes a length that is too great for the whole address.
  const length = Math.min(range.number('prefix_len') ?? 0, prefix.includes(':') ? 128 : 32);
  return `${prefix}/${length}`;
}

/** Of a FractionalPercent, or of the default of one that a runtime could change. */
export function percentOf(part: Part | undefined, usual: number): number {
  const fraction = part?.part('default_value') ?? part;
  if (fraction === undefined) return usual;
  const whole = fraction.choose(
    'denominator',
    { HUNDRED: 1, TEN_THOUSAND: 100, MILLION: 10_000 },
    'HUNDRED',
  );
  return Math.min(100, (fraction.number('numerator') ?? 0) / whole);
}

export function valueOf(percent: Part | undefined): number | undefined {
  return percent && (percent.number('value') ?? 0);
}

function fileTextOf(source: Part, file: string): string {
  if (!source.isTrusted)
    source.refuse('filename', 'can be given only by the bootstrap and its files');
  try {
    return textOfBytes(readBytes(file));
  } catch (error) {
    return source.refuse('filename', messageOf(error));
  }
}

/** The text of a DataSource, to go inline in a resource. A file is read at once. */
export function inlineOf(source: Part): string {
  const file = source.text('filename');
  if (file !== undefined) return fileTextOf(source, file);
  return source.text('inline_string') ?? source.text('inline_bytes') ?? source.unsupported();
}

/** For a field of ours that holds text alone, and would spoil other bytes. */
export function utf8Of(source: Part): string {
  const text = inlineOf(source);
  return binaryOf(text) === undefined ? text : source.refuse(null, 'is supported only as UTF-8');
}

export function optional<T>(list: T[]): T[] | undefined {
  return list.length > 0 ? list : undefined;
}
