// Limits how many connections of a listener are open, and how fast they come.
import type { Session, SessionWatcher } from '../http/session.js';
import type { ConnectionLimit } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import type { Filter } from '../stream/filter.js';
import type { Listener } from '../stream/listener.js';
import type { FilterKind, FilterSite } from './kind.js';

/** It outlives updates, as the connections that it counts do. */
class Tally implements SessionWatcher {
  open = 0;
  /** The tokens that the bucket lacked at that time. */
  spent = 0;
  spentAt = 0;

  onClose(): void {
    this.open--;
  }
}

class ConnectionLimiter implements Filter {
  readonly name: string;
  readonly events = { admitted: 0, refused: 0 };
  private readonly key: string;
  private readonly refill: number;

  constructor(
    private readonly spec: ConnectionLimit,
    site: FilterSite,
  ) {
    if (site.holder !== 'listener') throw new Error("must be among a listener's filters");
    if (spec.maxOpen === undefined && spec.burst === undefined)
      throw new Error('needs max_open or burst');
    this.name = site.name;
    this.key = `connection limit ${spec.bucket ?? site.id}`;
    this.refill = spec.refill ?? 1000;
    if (this.refill <= 0) throw new FieldError(['refill'], 'must be more than 0');
  }

  attach(): null {
    return null;
  }

  admits({ shared }: Listener, session: Session): boolean {
    const tally = shared.part(this.key, () => new Tally());
    const hasRoom = tally.open < (this.spec.maxOpen ?? Infinity);
    const admitted = hasRoom && this.takeToken(tally, session.socket.driver.clock.now);
    this.events[admitted ? 'admitted' : 'refused']++;
    if (!admitted) return false;
    tally.open++;
    session.watch(tally);
    return true;
  }

  private takeToken(tally: Tally, now: number): boolean {
    const { burst } = this.spec;
    if (burst === undefined) return true;
    const regained = (now - tally.spentAt) / this.refill;
    tally.spent = Math.max(0, Math.min(burst, tally.spent) - regained);
    tally.spentAt = now;
    if (tally.spent + 1 > burst) return false;
    tally.spent++;
    return true;
  }
}

export const conditionRefusal = 'a limit on connections can have no condition';

export const create: FilterKind<ConnectionLimit> = (spec, site) =>
  new ConnectionLimiter(spec, site);
