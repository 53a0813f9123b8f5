// What a way of choosing among equally preferred servers must do.
import type { Balance, ServerKey } from '../../model/generated/types.js';
import type { RuleContext } from '../../rules/context.js';
import type { Sample } from '../../rules/sample.js';
import type { Server } from '../server.js';

/** As a hash: the stream has no key. */
export const NO_HASH = -1;

export interface BalanceSettings {
  /** Equal for settings that arrange servers alike. */
  readonly identity: string;
  readonly method: Balance;
  readonly draws: number;
  readonly keys: readonly ((context: RuleContext) => Sample | undefined)[];
  /** The key is the one that the route makes. */
  readonly byRoute: boolean;
  readonly mapBased: boolean;
  /** A factor, or Infinity. */
  readonly boundedLoad: number;
  readonly serverKey: ServerKey;
  readonly prefersLast: boolean;
  readonly preferZone: boolean;
  /** A factor. */
  readonly overprovisioning: number;
  readonly allBackups: boolean;
  /** 0 for no panic. */
  readonly panicShare: number;
}

export interface Balancer {
  /** Zero takes the server out. */
  setWeight(server: Server, weight: number): void;
  /** The server's streams in flight or in its queue have changed. */
  onLoad?(server: Server): void;
  /** Prefers a server that is not in `avoid`. Null if it has none at all. */
  pick(hash: number, avoid: readonly Server[] | null): Server | null;
}
