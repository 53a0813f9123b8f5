// The TTLs of Envoy's resources.
import type { Clock, Timer } from '../../base/clock.js';
import type { XdsResource } from '../../model/ads.js';
import type { EnvoyKind } from '../config/site.js';
import { REMOVABLE } from './types.js';

export class Leases {
  private readonly timers = new Map<string, Timer | null>();

  constructor(
    private readonly clock: Clock,
    private readonly onExpiry: (kind: EnvoyKind, name: string) => void,
  ) {}

  /** Its TTL has run out, and it has not been renewed since. */
  isOver(kind: EnvoyKind, name: string): boolean {
    return this.timers.get(`${kind} ${name}`) === null;
  }

  /** Without a TTL the resource stays. */
  renew(kind: EnvoyKind, name: string, ttl: XdsResource['ttl']): void {
    const key = `${kind} ${name}`;
    this.timers.get(key)?.cancel();
    this.timers.delete(key);
    if (!ttl || !REMOVABLE.includes(kind)) return;
    const expire = (): void => {
      this.timers.set(key, null);
      this.onExpiry(kind, name);
    };
    const time = Number(ttl.seconds.toString()) * 1000 + ttl.nanos / 1e6;
    this.timers.set(key, this.clock.after(time, expire));
  }

  close(): void {
    for (const timer of this.timers.values()) timer?.cancel();
  }
}
