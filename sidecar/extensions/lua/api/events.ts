// `event_sub`: tells a script's function of what happens to servers, one event at a time.
import { toByteString } from '../../../net/latin1.js';
import type { ServerWatcher } from '../../../upstream/cluster.js';
import type { Server } from '../../../upstream/server.js';
import type { Args } from '../vm/args.js';
import { handle, type LuaClass, type Ref, type Value } from '../vm/values.js';
import type { Script } from '../script.js';

const TYPES = ['ADD', 'DEL', 'UP', 'DOWN', 'STATE', 'ADMIN'].map((type) => `SERVER_${type}`);
/** While so many wait for the script, further ones are dropped. */
const MAX_PENDING = 1000;

type HandleOf = (script: Script, server: Server) => Value;
type Seen = Pick<Server, 'up' | 'state'>;

function adminFlags(state: Seen['state']): string[] {
  return { ready: [], drain: ['FDRAIN'], maint: ['FMAINT'] }[state as string] ?? [];
}

class Subscription implements ServerWatcher {
  private readonly seen = new Map<Server, Seen>();
  private readonly pending: Value[][] = [];
  private busy = false;

  constructor(
    private readonly script: Script,
    private readonly types: readonly string[],
    private readonly only: Server | null,
    private readonly callback: Ref,
    private readonly handleOf: HandleOf,
  ) {}

  open(): void {
    const { script, only } = this;
    const { shared } = script.liveEngine;
    const all = [...shared.clusters.values()].flatMap(({ servers }) => [...servers.values()]);
    script.admit(this);
    for (const server of only === null ? all : [only])
      this.seen.set(server, { up: server.up, state: server.state });
    shared.serverWatchers.push(this);
  }

  close(): void {
    this.pending.length = 0;
    if (!this.script.open.delete(this)) return;
    const { serverWatchers } = this.script.liveEngine.shared;
    serverWatchers.splice(serverWatchers.indexOf(this), 1);
  }

  onServerChange(server: Server, reason: string | null): void {
    if (this.only !== null && server !== this.only) return;
    const { up, state } = server;
    const before = this.seen.get(server);
    const cause = reason ?? '';
    this.seen.set(server, { up, state });
    if (before === undefined) return this.tell('SERVER_ADD', server);
    if (before.up !== up) {
      const [old_state, new_state] = [before.up, up].map((one) => (one ? 'RUNNING' : 'STOPPED'));
      const admin = before.state !== state;
      this.tell(up ? 'SERVER_UP' : 'SERVER_DOWN', server);
      this.tell('SERVER_STATE', server, { state: { admin, cause, old_state, new_state } });
    }
    if (before.state !== state) {
      const admin = { cause, old_admin: adminFlags(before.state), new_admin: adminFlags(state) };
      this.tell('SERVER_ADMIN', server, { admin });
    }
  }

  onServerRemoved(server: Server): void {
    if (this.seen.delete(server)) this.tell('SERVER_DEL', server);
  }

  private tell(type: string, server: Server, details: Record<string, Value> = {}): void {
    const { script, types, pending } = this;
    if (!types.includes(type) && !types.includes('SERVER')) return;
    if (pending.length >= MAX_PENDING)
      return script.report(`script "${script.name}" is too slow for its events; one is dropped`);
    const event = {
      name: toByteString(server.name),
      puid: server.id,
      proxy_name: toByteString(server.cluster.name),
      proxy_uuid: server.cluster.settings.id,
      reference: server.retired ? undefined : this.handleOf(script, server),
      ...details,
    };
    const when = Math.floor((script.clock.epoch + script.clock.now) / 1000);
    pending.push([type, event, handle(SUBSCRIPTION, this), when]);
    if (!this.busy) this.next();
  }

  private next(): void {
    const args = this.pending.shift();
    this.busy = args !== undefined;
    if (args !== undefined) this.script.runTask(this.callback, args, () => this.next());
  }
}

const SUBSCRIPTION: LuaClass<Subscription> = {
  name: 'EventSub',
  methods: { unsub: (subscription) => subscription.close() },
};

export function subscribe(
  script: Script,
  only: Server | null,
  args: Args,
  handleOf: HandleOf,
): Value {
  const types = args.list(1);
  const unknown = types.find((type) => type !== 'SERVER' && !TYPES.includes(type));
  if (unknown !== undefined)
    throw new Error(`the event "${unknown}" is not supported; there is ${TYPES.join(', ')}`);
  const subscription = new Subscription(script, types, only, args.callback(2), handleOf);
  script.whenRunning(() => subscription.open());
  return handle(SUBSCRIPTION, subscription);
}
