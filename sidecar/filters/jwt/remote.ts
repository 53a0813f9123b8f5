// Keeps remote key sets: fetched on demand at a bounded rate, and kept through failures and updates.
import { Timer, type Clock } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { Failure } from '../../http/failure.js';
import type { RemoteJwks } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import { duration } from '../fields.js';
import { directly, throughCluster, type Download, type Downloaded } from './download.js';
import { parseKeys, type Key } from './keys.js';

const MAX_WAITING = 4096;
const MAX_RETRY_AFTER = 300_000;
/** With no keys every request fails, so the next try comes sooner. */
const COLD_INTERVAL = 1000;
const LAPSE = 86_400_000;

export type FetchEvents = Record<`jwks_${'fetched' | 'failed' | 'timeout' | 'throttled'}`, number>;

class KeySet {
  keys: readonly Key[] | null = null;
  text = '';
  fetchedAt = -Infinity;
  nextFetchAt = -Infinity;
  usedAt = 0;
  /** Null unless a fetch is under way. */
  waiting: (() => void)[] | null = null;
  cancel: (() => void) | null = null;
}

/** Those of one engine. One that nothing has asked for in a day lapses. */
class KeySets extends Map<string, KeySet> {
  private readonly timer: Timer;

  constructor(private readonly clock: Clock) {
    super();
    this.timer = new Timer(clock, this);
    this.timer.start(LAPSE);
  }

  onTimer(): void {
    for (const [id, set] of this) if (this.clock.now - set.usedAt > LAPSE) this.delete(id);
    this.timer.start(LAPSE);
  }

  close(): void {
    this.timer.cancel();
    for (const set of this.values()) set.cancel?.();
  }
}

export class RemoteKeys {
  private readonly id: string;
  /** For messages: without credentials or a query. */
  private readonly label: string;
  private readonly download: Download;
  private readonly cacheDuration: number;
  private readonly minInterval: number;

  constructor(
    { url = '', cluster, timeout = 5000, cacheDuration = 600_000, minInterval }: RemoteJwks,
    private readonly events: FetchEvents,
  ) {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url))
      throw new FieldError(['url'], 'must be an http or https URL');
    const parsed = new URL(url);
    if (parsed.username !== '' || parsed.password !== '')
      throw new FieldError(['url'], 'can have no user or password');
    duration(['timeout'], timeout);
    this.id = `${cluster ?? ''} ${url}`;
    this.label = parsed.origin + parsed.pathname;
    this.cacheDuration = duration(['cacheDuration'], cacheDuration);
    this.minInterval = duration(['minInterval'], minInterval ?? 10_000, 100);
    this.download =
      cluster === undefined ? directly(parsed, timeout) : throughCluster(parsed, cluster, timeout);
  }

  /** The last good keys. If they are old, newer ones are sent for. */
  current(stream: Stream): readonly Key[] | null {
    const set = this.setOf(stream);
    if (set.keys !== null && stream.clock.now - set.fetchedAt >= this.cacheDuration)
      this.fetch(set, stream);
    return set.keys;
  }

  /** Returns whether a fetch is under way, at whose end `then` will be called. */
  refresh(stream: Stream, then: () => void): boolean {
    const set = this.setOf(stream);
    this.fetch(set, stream);
    if (stream.dry || set.waiting === null || set.waiting.length >= MAX_WAITING) return false;
    set.waiting.push(then);
    return true;
  }

  private setOf({ listener, clock }: Stream): KeySet {
    const sets = listener.shared.part('jwks', () => new KeySets(clock));
    let set = sets.get(this.id);
    if (set === undefined) sets.set(this.id, (set = new KeySet()));
    set.usedAt = clock.now;
    return set;
  }

  private fetch(set: KeySet, stream: Stream): void {
    const { clock, listener } = stream;
    if (stream.dry || set.waiting !== null || clock.now < set.nextFetchAt) return;
    const waiting: (() => void)[] = (set.waiting = []);
    const cancel = this.download(stream, (result) => {
      const problem = this.take(set, result, clock.now);
      if (problem !== null)
        listener.diagnostics.warn('jwt', `no keys from ${this.label}: ${problem}`);
      set.waiting = set.cancel = null;
      for (const then of waiting) then();
    });
    if (set.waiting === waiting) set.cancel = cancel;
  }

  /** Returns what was wrong with it. */
  private take(set: KeySet, result: Downloaded, now: number): string | null {
    const { events, minInterval } = this;
    set.nextFetchAt = now + Math.min(minInterval, set.keys === null ? COLD_INTERVAL : Infinity);
    if (result instanceof Failure) {
      events[result.kind === 'deadline_exceeded' ? 'jwks_timeout' : 'jwks_failed']++;
      return result.detail;
    }
    if (result.status !== 200) {
      const asked = Math.min(1000 * (Number(result.retryAfter) || 0), MAX_RETRY_AFTER);
      set.nextFetchAt = Math.max(set.nextFetchAt, now + asked);
      events[result.status === 429 ? 'jwks_throttled' : 'jwks_failed']++;
      return `status ${result.status}`;
    }
    try {
      // The same array is kept for the same text, and with it the tokens that it has verified.
      if (set.keys === null || result.text !== set.text) set.keys = parseKeys(result.text);
    } catch (error) {
      events.jwks_failed++;
      return `the reply ${messageOf(error)}`;
    }
    Object.assign(set, { text: result.text, fetchedAt: now, nextFetchAt: now + minInterval });
    events.jwks_fetched++;
    return null;
  }
}
