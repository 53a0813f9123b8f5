// The events of servers, for `core.event_sub` and `Server.event_sub`.
import { Admin, Operation } from '../../../haproxy/state/format.js';
import { adminOf, operationOf } from '../../../haproxy/state/server.js';
import { toByteString } from '../../../net/latin1.js';
import { CHECK_STATUSES, hasCode, type CheckView } from '../../../upstream/checks/health.js';
import { reasonOf } from '../../../upstream/checks/reports.js';
import type { ServerWatcher } from '../../../upstream/cluster.js';
import type { Server } from '../../../upstream/server.js';
import type { Args } from '../vm/args.js';
import type { Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { Subscription } from './subscription.js';

const TYPES = ['ADD', 'DEL', 'UP', 'DOWN', 'STATE', 'ADMIN', 'CHECK', 'INETADDR'].map(
  (type) => `SERVER_${type}`,
);
const STATES: Record<Operation, string> = {
  [Operation.Stopped]: 'STOPPED',
  [Operation.Starting]: 'STARTING',
  [Operation.Running]: 'RUNNING',
  [Operation.Stopping]: 'STOPPING',
};
const ADMIN_FLAGS = {
  MAINT: Admin.Maint | Admin.TrackedMaint | Admin.Unresolved,
  FMAINT: Admin.Maint,
  IMAINT: Admin.TrackedMaint,
  RMAINT: Admin.Unresolved,
  CMAINT: Admin.ConfiguredMaint,
  DRAIN: Admin.Drain | Admin.TrackedDrain,
  FDRAIN: Admin.Drain,
  IDRAIN: Admin.TrackedDrain,
};
const RESULTS = { failed: 'FAILED', conditional: 'CONDPASS' };

type HandleOf = (script: Script, server: Server) => Value;

interface Seen {
  readonly operation: Operation;
  readonly admin: number;
  readonly address: string;
}

function flagsOf(admin: number): Value {
  const flags = Object.entries(ADMIN_FLAGS).map(([name, bits]) => [name, (admin & bits) !== 0]);
  return Object.fromEntries(flags);
}

function describeCheck({ health }: Server, check: CheckView): Value {
  const { status, duration, rise, fall, position } = check;
  const { result, text } = CHECK_STATUSES[status];
  return {
    result: result === 'failed' || result === 'conditional' ? RESULTS[result] : 'PASSED',
    agent: check === health?.agent,
    duration,
    reason: { short: status, desc: text, code: hasCode(status) ? check.code : undefined },
    health: { cur: position, rise, fall },
  };
}

class ServerEvents implements ServerWatcher {
  private readonly seen = new Map<Server, Seen>();

  constructor(
    private readonly script: Script,
    private readonly subscription: Subscription,
    private readonly only: Server | null,
    private readonly handleOf: HandleOf,
  ) {}

  /** Returns how to stop. */
  watch(): () => void {
    const { clusters, serverWatchers } = this.script.liveEngine.shared;
    const all = (): Server[] => [...clusters.values()].flatMap((one) => [...one.servers.values()]);
    for (const server of this.only === null ? all() : [this.only]) this.look(server);
    serverWatchers.push(this);
    return () => void serverWatchers.splice(serverWatchers.indexOf(this), 1);
  }

  onServerChange(server: Server, reason: string | null): void {
    if (this.only !== null && server !== this.only) return;
    const before = this.seen.get(server);
    const now = this.look(server);
    if (before === undefined) return this.tell('SERVER_ADD', server);
    if (before.address !== now.address) this.tell('SERVER_INETADDR', server);
    if (before.admin !== now.admin) {
      const [old_admin, new_admin] = [before.admin, now.admin].map(flagsOf);
      this.tell('SERVER_ADMIN', server, {
        admin: { cause: '', old_admin, new_admin, requeued: 0 },
      });
    }
    if (before.operation !== now.operation) this.tellState(server, before, now, reason ?? '');
  }

  onCheck(server: Server, check: CheckView): void {
    if (this.seen.has(server))
      this.tell('SERVER_CHECK', server, { check: describeCheck(server, check) });
  }

  onServerRemoved(server: Server): void {
    if (this.seen.delete(server)) this.tell('SERVER_DEL', server);
  }

  private look(server: Server): Seen {
    const admin = adminOf(server, this.script.liveEngine);
    const now = { operation: operationOf(server), admin, address: server.address };
    this.seen.set(server, now);
    return now;
  }

  private tellState(server: Server, before: Seen, now: Seen, reason: string): void {
    if (now.operation === Operation.Stopped) this.tell('SERVER_DOWN', server);
    else if (before.operation === Operation.Stopped) this.tell('SERVER_UP', server);
    const { health } = server;
    const check = [health?.check, health?.agent].find((one) => one && reasonOf(one) === reason);
    const admin = before.admin !== now.admin;
    const state = {
      admin,
      cause: admin || check || health?.tracked ? '' : reason,
      check: check ? describeCheck(server, check) : undefined,
      old_state: STATES[before.operation],
      new_state: STATES[now.operation],
      requeued: 0,
    };
    this.tell('SERVER_STATE', server, { state });
  }

  private tell(type: string, server: Server, details: Record<string, Value> = {}): void {
    const { script } = this;
    this.subscription.tell(type, () => ({
      name: toByteString(server.name),
      puid: server.id,
      rid: script.revisions.of(server),
      proxy_name: toByteString(server.cluster.name),
      proxy_uuid: server.cluster.settings.id,
      reference: server.retired ? undefined : this.handleOf(script, server),
      ...details,
    }));
  }
}

export function subscribe(
  script: Script,
  only: Server | null,
  args: Args,
  handleOf: HandleOf,
): Value {
  const subscription = new Subscription(script, 'SERVER', TYPES, args);
  return subscription.open(() => new ServerEvents(script, subscription, only, handleOf).watch());
}
