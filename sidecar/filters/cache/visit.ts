// One stream's dealings with a cache: the lookup, the wait for another's miss, revalidation and storing.
import type { Timer } from '../../base/clock.js';
import { Failure } from '../../http/failure.js';
import { Headers, isHopByHop } from '../../http/headers.js';
import { ResponseHead, UNKNOWN_LENGTH, type RequestHead } from '../../http/message.js';
import { cacheMarksOf } from '../../rules/features/cache.js';
import { Verdict, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Restrictions } from './as-envoy.js';
import { Asker, type Scoping } from './asker.js';
import {
  directivesOf,
  hasValidator,
  initialAge,
  isFreshFor,
  isNotModified,
  lifetimeOf,
  listOf,
  type Lifetimes,
} from './policy.js';
import { storesOf, type Entry, type Miss, type Store } from './store.js';

export interface CacheSettings extends Lifetimes, Scoping {
  readonly store: string;
  readonly maxBytes: number;
  readonly maxObjectBytes: number;
  readonly maxVariants: number;
  readonly collapseTimeout: number;
  readonly byRules: boolean;
  readonly envoy: Restrictions | null;
  readonly events: Record<'hit' | 'miss' | 'revalidated' | 'collapsed' | 'stored', number>;
}

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
/** Only the server can answer a request that has one of these. */
const FOR_SERVER = ['range', 'if-range', 'if-match', 'if-unmodified-since', 'upgrade'];
const NO_BODY = Buffer.alloc(0);
const MAX_WAITERS = 1000;

export class Visit implements FilterHooks {
  private key = '';
  private unsafe = false;
  /** Null unless its response may be stored. */
  private asked: Asker | null = null;
  private askedAt = 0;
  private miss: Miss | null = null;
  /** The stale entry that the server has been asked about. */
  private stale: Entry | undefined = undefined;
  private stopWaiting: (() => void) | null = null;
  private reserved = 0;

  constructor(
    private readonly settings: CacheSettings,
    private readonly stream: Stream,
  ) {}

  private get store(): Store {
    const store = storesOf(this.stream.listener.shared).obtain(
      this.settings.store,
      this.stream.clock,
    );
    store.maxBytes = this.settings.maxBytes;
    return store;
  }

  onRequest(stream: Stream): Verdict {
    const request = stream.request as RequestHead;
    const { method, headers } = request;
    this.key = this.keyOf(request.target.slice(request.pathStart));
    this.unsafe = !SAFE_METHODS.includes(method);
    if ((method !== 'GET' && method !== 'HEAD') || request.bodyLength !== 0)
      return Verdict.Continue;
    if (this.settings.haproxy?.bypasses(request) ?? FOR_SERVER.some((name) => headers.has(name)))
      return Verdict.Continue;
    return this.settings.envoy?.bypasses(headers) ? Verdict.Continue : this.lookUp(true);
  }

  onResponse(stream: Stream): Verdict {
    const head = stream.response as ResponseHead;
    if (this.unsafe && head.status < 400) this.invalidate(head.headers);
    if (this.stale !== undefined && head.status === 304) this.refresh(this.stale, head);
    else if (this.settings.byRules)
      cacheMarksOf(stream).storers.set(this.settings.store, () => this.fill(head));
    else this.fill(head);
    return Verdict.Continue;
  }

  /** No rule has stored it by now. */
  onSend(): void {
    if (this.asked !== null) this.giveUp();
  }

  onEnd(): void {
    this.stopWaiting?.();
    this.finish();
  }

  private keyOf(target: string): string {
    const { request, session } = this.stream;
    const usual = session.socket.tls === null ? 'http' : 'https';
    const scheme = this.settings.haproxy?.schemeOf(request as RequestHead) ?? usual;
    return `${scheme}://${request?.authority.toLowerCase()}${target}`;
  }

  private lookUp(mayWait: boolean): Verdict {
    const { stream, settings, key } = this;
    const { method, headers } = stream.request as RequestHead;
    const given =
      headers.has('cache-control') || !/no-cache/i.test(headers.get('pragma') ?? '')
        ? directivesOf(headers)
        : new Map([['no-cache', '']]);
    const directives =
      settings.envoy?.heeded(given) ?? settings.haproxy?.heeded(headers, given) ?? given;
    const uses = !settings.byRules || cacheMarksOf(stream).wanted.has(settings.store);
    if (!uses && settings.haproxy !== null) return Verdict.Continue;
    const asker = new Asker(stream, settings);
    const store = uses ? storesOf(stream.listener.shared).get(settings.store) : undefined;
    const entry = store?.find(key, (one) => asker.mayHave(one));
    if (entry && isFreshFor(directives, stream.clock.now - entry.bornAt, entry.lifetime))
      return this.serve(entry);
    if (uses && directives.has('only-if-cached'))
      stream.fail(new Failure('denied', 'only-if-cached, and it is not', 'answered', 504));
    if (stream.dry || stream.over) return Verdict.Continue;

    const leader =
      mayWait && uses && settings.collapseTimeout > 0 && !directives.has('no-cache')
        ? this.store.leaderOf(key)
        : undefined;
    if (leader !== undefined && leader.waiters.size < MAX_WAITERS) return this.await(leader);
    if (uses) settings.events.miss++;
    if (method !== 'GET' || directives.has('no-store')) return Verdict.Continue;
    this.asked = asker;
    this.askedAt = stream.clock.now;
    this.miss = this.store.beginMiss(key);
    if (
      entry &&
      settings.haproxy === null &&
      hasValidator(entry.headers) &&
      !headers.has('if-none-match') &&
      !headers.has('if-modified-since')
    ) {
      const tag = entry.headers.get('etag');
      headers.add(
        tag ? 'if-none-match' : 'if-modified-since',
        tag ?? (entry.headers.get('last-modified') as string),
      );
      this.stale = entry;
    }
    return Verdict.Continue;
  }

  private await(leader: Miss): Verdict {
    const { stream, settings } = this;
    const wake = (): void => {
      this.stopWaiting?.();
      stream.guard(() => {
        this.lookUp(false);
        if (stream.response === null) stream.resume();
      });
    };
    const timer: Timer = stream.clock.after(settings.collapseTimeout, wake);
    this.stopWaiting = () => {
      timer.cancel();
      leader.waiters.delete(wake);
    };
    leader.waiters.add(wake);
    settings.events.collapsed++;
    return Verdict.Pause;
  }

  private serve(entry: Entry): Verdict {
    const { stream } = this;
    const { method, headers } = stream.request as RequestHead;
    const bornAt = stream.clock.epoch + entry.bornAt;
    const unchanged = entry.status === 200 && isNotModified(headers, entry.headers, bornAt);
    const head = new ResponseHead(
      unchanged ? 304 : entry.status,
      unchanged ? 'Not Modified' : entry.reason,
      entry.version,
      entry.headers.clone(),
    );
    const body = unchanged || method === 'HEAD' ? NO_BODY : entry.body;
    head.headers.set('age', String(Math.floor((stream.clock.now - entry.bornAt) / 1000)));
    if (unchanged && this.settings.haproxy === null) head.headers.remove('content-length');
    const chunked = body.length > 0 && head.headers.has('transfer-encoding');
    head.bodyLength = chunked ? UNKNOWN_LENGTH : body.length;
    cacheMarksOf(stream).hit = this.settings.store;
    if (!stream.dry) {
      this.settings.events.hit++;
      this.store.use(entry);
    }
    stream.answer(head, body);
    return Verdict.Continue;
  }

  private invalidate(headers: Headers): void {
    const base = this.keyOf('/');
    this.store.invalidate(this.key);
    for (const location of [...headers.getAll('location'), ...headers.getAll('content-location')]) {
      const url =
        URL.canParse(location, this.key) && URL.canParse(base) ? new URL(location, this.key) : null;
      if (url !== null && url.origin === new URL(base).origin)
        this.store.invalidate(this.keyOf(url.pathname + url.search));
    }
  }

  /** Makes the server's 304 into the stored response, with the fields that it has brought. */
  private refresh(stale: Entry, head: ResponseHead): void {
    const { headers } = head;
    const { fields } = stale.headers;
    headers.remove('content-length');
    const brought = new Set(headers.fields.filter((_, at) => at % 2 === 0));
    for (let at = 0; at < fields.length; at += 2)
      if (!brought.has(fields[at]) && fields[at] !== 'date')
        headers.add(fields[at], fields[at + 1]);
    Object.assign(head, {
      status: stale.status,
      reason: stale.reason,
      bodyLength: stale.body.length,
    });
    this.settings.events.revalidated++;
    this.stream.transformResponseBody((next) => ({
      data() {},
      end: () => this.stream.sendBody(stale.body, next),
    }));
    const entry = this.entryFor(head);
    if (entry === null) this.store.invalidate(this.key);
    else this.keep(entry, stale.body);
    this.finish();
  }

  /** Null if it may not be stored. */
  private entryFor({
    status,
    reason,
    version,
    headers,
    codings,
    tunnel,
  }: ResponseHead): Omit<Entry, 'body'> | null {
    const { asked, settings, key } = this;
    const { now, epoch } = this.stream.clock;
    const { haproxy } = settings;
    const times = this.timesOf(status, headers);
    const vary = listOf(headers, 'vary')
      .map((name) => name.toLowerCase())
      .sort();
    if (asked === null || times === null || codings !== '' || tunnel) return null;
    if (vary.includes('*') || (vary.length > 0 && settings.maxVariants === 0)) return null;
    if (settings.envoy?.stores(status, headers, vary) === false) return null;
    if (haproxy?.stores(status, headers, vary) === false) return null;
    const owner = asked.ownerOf(headers, vary);
    if (owner === undefined) return null;
    const [age, lifetime] = times;
    // A field's text is a slice of the whole head, which would be kept with it.
    const kept = new Headers(structuredClone(headers.fields));
    kept.removeIf((name) => (haproxy === null && isHopByHop(name)) || name === 'age');
    if (haproxy === null && !kept.has('date'))
      kept.add('date', new Date(epoch + now).toUTCString());
    return {
      key: structuredClone(key),
      scope: structuredClone(asked.scope),
      owner: structuredClone(owner),
      vary,
      selection: structuredClone(asked.selectionOf(vary, headers)),
      status,
      reason,
      version: haproxy !== null && version === '1.0' ? version : '1.1',
      headers: kept,
      bornAt: now - age,
      lifetime,
    };
  }

  /** Null if it would never be of use. */
  private timesOf(status: number, headers: Headers): [age: number, life: number] | null {
    const { settings } = this;
    const { now, epoch } = this.stream.clock;
    if (settings.haproxy !== null) return settings.haproxy.timesOf(headers, epoch + now, settings);
    const lifetime = lifetimeOf(status, headers, epoch + now, settings);
    if (lifetime === null) return null;
    const age = initialAge(headers, epoch + now, now - this.askedAt);
    const alwaysAsked = lifetime === 0 && hasValidator(headers) && !Number.isNaN(age);
    return age < lifetime || alwaysAsked ? [age, lifetime] : null;
  }

  private fill(head: ResponseHead): void {
    if (this.asked === null) return;
    const { store, settings } = this;
    const headBytes = settings.haproxy === null ? 0 : head.headers.fields.join('').length;
    const maxBodyBytes = settings.maxObjectBytes - headBytes;
    const entry = head.bodyLength > maxBodyBytes ? null : this.entryFor(head);
    if (entry === null) return this.giveUp();
    if (settings.haproxy !== null) {
      if (!store.hasRoomFor(entry, Math.max(1, settings.maxVariants))) return this.giveUp();
      head.headers.remove('age');
    }
    let chunks: Buffer[] | null = [];
    this.asked = null;
    const take = (buffer: Buffer, start: number, end: number): void => {
      this.reserved += end - start;
      store.filling += end - start;
      if (this.reserved <= maxBodyBytes && store.filling <= store.maxBytes)
        return void chunks?.push(Buffer.from(buffer.subarray(start, end)));
      chunks = null;
      this.giveUp();
    };
    this.stream.transformResponseBody((next) => ({
      data(buffer, start, end) {
        if (chunks !== null) take(buffer, start, end);
        next.data(buffer, start, end);
      },
      end: (trailers) => {
        // Not from Node's pool, of which a small body would keep a whole slab.
        const body = Buffer.allocUnsafeSlow(this.reserved);
        chunks?.reduce((at, chunk) => at + chunk.copy(body, at), 0);
        if (chunks !== null && trailers === null) this.keep(entry, body);
        this.finish();
        next.end(trailers);
      },
    }));
  }

  private keep(entry: Omit<Entry, 'body'>, body: Buffer): void {
    if (this.miss?.outdated !== false) return;
    if (entry.status !== 204 && !entry.headers.has('transfer-encoding'))
      entry.headers.set('content-length', String(body.length));
    this.store.put({ ...entry, body }, Math.max(1, this.settings.maxVariants));
    this.settings.events.stored++;
  }

  private giveUp(): void {
    this.store.pass(this.key);
    this.finish();
  }

  private finish(): void {
    const { miss } = this;
    if (miss === null) return;
    this.store.filling -= this.reserved;
    this.reserved = 0;
    this.asked = this.miss = null;
    this.store.endMiss(this.key, miss);
  }
}
