// Chooses the resources that have series. Past the limit, those that had them keep them.
import { setImmediate as nextTurn } from 'node:timers/promises';

/** The most resources of each kind that have series. */
export const LIMITS = {
  listener: 1000,
  route: 1000,
  cluster: 2000,
  server: 5000,
  filter: 1000,
  table: 1000,
  peer: 1000,
  peer_group: 1000,
  secret: 1000,
} as const;

export type Kind = keyof typeof LIMITS;

const VISITS_PER_TURN = 2000;

/** Lets traffic go ahead during a long walk. */
export class Pace {
  private visits = 0;

  /** When true, the walker awaits `rest`. */
  due(visits = 1): boolean {
    return (this.visits += visits) >= VISITS_PER_TURN;
  }

  rest(): Promise<void> {
    this.visits = 0;
    return nextTurn();
  }
}

export class Roster {
  /** By kind, how many the last choice left out. */
  readonly omitted = new Map<Kind, number>();
  private readonly members = new Map<Kind, WeakSet<object>>();
  private readonly pace = new Pace();

  /** `wanted` is asked once about each candidate. */
  async choose<T extends object>(
    kind: Kind,
    candidates: Iterable<T>,
    wanted: (candidate: T) => boolean = () => true,
  ): Promise<T[]> {
    const limit = LIMITS[kind];
    const members = this.members.get(kind);
    const old: T[] = [];
    const fresh: T[] = [];
    let total = 0;
    for (const candidate of candidates) {
      if (this.pace.due()) await this.pace.rest();
      if (!wanted(candidate)) continue;
      total++;
      if (members?.has(candidate)) old.push(candidate);
      else if (fresh.length < limit) fresh.push(candidate);
    }
    const chosen = old.concat(fresh).slice(0, limit);
    this.members.set(kind, new WeakSet(chosen));
    this.omitted.set(kind, total - chosen.length);
    return chosen;
  }
}
