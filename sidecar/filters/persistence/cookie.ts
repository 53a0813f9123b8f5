// Keeps a client on its server by a cookie.
import type * as XxHash from '@node-rs/xxhash';
import { loadPackage } from '../../base/load.js';
import { isFieldValue, isToken, trimBlanks, type Headers } from '../../http/headers.js';
import type { Cookie } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';
import { COOKIE_FLAGS } from '../../rules/cookie-state.js';
import { isStorable } from '../../rules/fetches/caching.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { directoryOf, type Directory } from './directory.js';

/** Dates in a cookie count in steps of four seconds, as five digits of base64. */
const DATE_STEP = 4000;
const MAX_CLOCK_SKEW = 24 * 3_600_000;

function writeDate(time: number): string {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(Math.ceil(time / DATE_STEP) * 4);
  return bytes.toString('base64').slice(0, 5);
}

function readDate(text = ''): number | undefined {
  return /^[\w+/]{5}$/.test(text) && text !== 'AAAAA'
    ? (Buffer.from(`${text}A`, 'base64').readUInt32BE() / 4) * DATE_STEP
    : undefined;
}

/** One stream's part. */
class Visit implements FilterHooks {
  /** For the termination state: None, Invalid, Down, Valid, Expired, Old or Unused. */
  private found = 'N';
  private firstSeen: number | undefined = undefined;
  private lastSeen: number | undefined = undefined;

  constructor(
    private readonly spec: Cookie,
    private readonly directory: Directory,
  ) {}

  onRequest(stream: Stream): Verdict {
    const { fields } = stream.request?.headers as Headers;
    const ignored = stream.cluster?.settings.ignoresPersistence?.(stream) === true;
    for (let at = 0; at < fields.length; at += 2) {
      if (fields[at] !== 'cookie' || !fields[at + 1].includes(this.spec.name ?? '')) continue;
      fields[at + 1] = this.readLine(fields[at + 1], stream, ignored);
    }
    stream.request?.headers.removeIf((name, value) => name === 'cookie' && value === '');
    if (this.isFlagged) stream.state.set(COOKIE_FLAGS, `${this.found}N`);
    return Verdict.Continue;
  }

  onResponse(stream: Stream): Verdict {
    const server = stream.attempt?.server as Server;
    if (this.found === 'V' && server !== stream.preferred) this.found = 'D';
    const done = this.writeCookie(
      stream,
      stream.response?.headers as Headers,
      this.directory.values.get(server),
    );
    if (this.isFlagged) stream.state.set(COOKIE_FLAGS, this.found + done);
    return Verdict.Continue;
  }

  /** HAProxy's termination state tells nothing of a cookie that is only read. */
  private get isFlagged(): boolean {
    const { mode, indirect, likeHaproxy } = this.spec;
    return mode !== 'passive' || indirect === true || !likeHaproxy;
  }

  /** Returns the line as the server is to get it. An attribute such as $Path goes with its cookie. */
  private readLine(line: string, stream: Stream, ignored: boolean): string {
    const kept: string[] = [];
    let isDropping = false;
    for (const pair of line.split(';')) {
      if (isDropping && trimBlanks(pair).startsWith('$')) continue;
      const left = this.readPair(pair, stream, ignored);
      kept.push(...left);
      isDropping = left.length === 0;
    }
    return trimBlanks(kept.join(';'));
  }

  /** Returns the pair as the server is to get it, if at all. */
  private readPair(pair: string, stream: Stream, ignored: boolean): string[] {
    const { name, mode = 'insert', indirect, preserve, likeHaproxy } = this.spec;
    const mark = pair.indexOf('=');
    if (mark < 0 || trimBlanks(pair.slice(0, mark)) !== name) return [pair];
    const text = trimBlanks(pair.slice(mark + 1));
    const [ours, ...rest] = text.split(mode === 'prefix' ? '~' : '|');
    const lacksPrefix = mode === 'prefix' && rest.length === 0;
    if (lacksPrefix && !likeHaproxy) return [pair];
    if (this.found !== 'V')
      this.found = ignored ? 'U' : this.follow(stream, ours, mode === 'prefix' ? [] : rest);
    if (lacksPrefix) return [pair];
    if (mode === 'prefix') return [pair.slice(0, mark + 1) + rest.join('~')];
    return mode === 'insert' && indirect && (likeHaproxy || !preserve) ? [] : [pair];
  }

  private follow(stream: Stream, value: string, dates: readonly string[]): string {
    const { maxIdle, maxLife } = this.spec;
    const now = stream.clock.epoch + stream.clock.now;
    const [last, first] = dates.map(readDate);
    const beyond = (time = now, limit = 0): boolean =>
      limit > 0 && (now - time > limit || time - now > MAX_CLOCK_SKEW);
    if (beyond(first, maxLife)) return 'O';
    if (beyond(last, maxIdle)) return 'E';
    const server = this.directory.find(value);
    if (server === undefined) return 'I';
    [this.lastSeen, this.firstSeen, stream.preferred] = [last, first, server];
    return 'V';
  }

  /** Returns what was done: None, Inserted, Updated, Provided by the server, Rewritten or Deleted. */
  private writeCookie(stream: Stream, headers: Headers, value: string | undefined): string {
    const {
      name = '',
      mode = 'insert',
      indirect,
      preserve,
      postOnly,
      noCache,
      maxIdle,
      maxLife,
      attributes = [],
      likeHaproxy,
    } = this.spec;
    const isOurs = (field: string, line: string): boolean =>
      field === 'set-cookie' && trimBlanks(line.split('=', 1)[0]) === name;
    const { fields } = headers;
    const places = fields.flatMap((field, at) =>
      at % 2 === 0 && isOurs(field, fields[at + 1]) ? at + 1 : [],
    );
    const hidesOwn = likeHaproxy && indirect && this.found === 'V' && !preserve;
    if (hidesOwn && mode !== 'insert' && places.length > 0) {
      headers.removeIf(isOurs);
      return 'D';
    }
    if (
      this.found === 'U' ||
      mode === 'passive' ||
      (preserve && places.length > 0) ||
      value === undefined
    )
      return places.length > 0 ? 'P' : 'N';
    if (mode !== 'insert') {
      for (const at of places)
        fields[at] = fields[at].replace(/=[ \t]*([^;]*)/, (_, old) =>
          mode === 'prefix' ? `=${value}~${old}` : `=${value}`,
        );
      return places.length > 0 ? 'R' : 'N';
    }
    headers.removeIf(isOurs);
    const now = stream.clock.epoch + stream.clock.now;
    const stale =
      (maxIdle && (this.lastSeen ?? -Infinity) < now) || (maxLife && this.firstSeen === undefined);
    const known = this.found === 'V';
    if (
      (known && (indirect || likeHaproxy) && !stale) ||
      (postOnly && stream.request?.method !== 'POST')
    )
      return places.length > 0 ? 'D' : 'N';
    const dates = [
      ...(maxIdle || maxLife ? [now] : []),
      ...(maxLife ? [(known ? this.firstSeen : undefined) ?? now] : []),
    ];
    headers.add(
      'set-cookie',
      [`${name}=${[value, ...dates.map(writeDate)].join('|')}`, 'path=/', ...attributes].join('; '),
    );
    if (noCache && (!likeHaproxy || isStorable(stream))) headers.add('cache-control', 'private');
    return known && stale ? 'U' : 'I';
  }
}

export class CookieFilter implements Filter {
  readonly name = 'cookie';
  readonly explains = true;
  private directory: Directory | null = null;
  private readonly hash: typeof XxHash.xxh64 | null;

  constructor(private readonly spec: Cookie) {
    if (!isToken(spec.name ?? ''))
      throw new FieldError(['name'], 'is required, and must be a token');
    if (spec.attributes?.some((one) => !isFieldValue(one) || one.includes(';')))
      throw new FieldError(['attributes'], 'must have no semicolon or control character');
    if ((spec.mode ?? 'insert') !== 'insert' && (spec.maxIdle || spec.maxLife))
      throw new FieldError(['mode'], 'must be insert for max_idle and max_life');
    this.hash =
      spec.dynamicKey === undefined ? null : loadPackage<typeof XxHash>('@node-rs/xxhash').xxh64;
  }

  attach(stream: Stream): FilterHooks | null {
    return stream.request === null
      ? null
      : new Visit(this.spec, this.directory ?? this.survey(stream.cluster as Cluster));
  }

  private survey(cluster: Cluster): Directory {
    return (this.directory = directoryOf(
      cluster,
      (server) => server.settings.cookie ?? this.dynamicValue(server),
    ));
  }

  /** The same on every sidecar that has the key. */
  private dynamicValue({ target: { host, port } }: Server): string | undefined {
    const bytes = [
      Buffer.from(this.spec.dynamicKey ?? ''),
      Ip.parse(host)?.bytes ?? Buffer.from(host),
      Buffer.of(0, 0, port >> 8, port),
    ];
    return this.hash?.(Buffer.concat(bytes)).toString(16).padStart(16, '0');
  }
}
