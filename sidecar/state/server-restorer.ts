// Gives each server, as it arrives, what an earlier process knew of it.
import { isDeepStrictEqual } from 'node:util';
import type { SavedCounters } from '../base/counters.js';
import { messageOf } from '../base/diagnostics.js';
import type * as spec from '../model/generated/types.js';
import type { ResourceOf } from '../model/resource.js';
import { parseAddress } from '../net/address.js';
import { edit, fullName, overlay } from '../runtime/edits.js';
import type { Engine } from '../runtime/engine.js';
import type { SavedHealth } from '../upstream/checks/health.js';
import type { ServerWatcher } from '../upstream/cluster.js';
import { canonical } from '../upstream/dns/settings.js';
import { Down, type Overrides, type Server } from '../upstream/server.js';
import type { NamedEndpoint } from '../upstream/target.js';

export type Edits = Pick<spec.Server, 'state' | 'weight' | 'address'>;

export interface ServerMemory {
  /** What an operator has changed at runtime. */
  readonly edits?: Edits;
  readonly health?: SavedHealth;
  readonly agent?: Overrides & { readonly down?: boolean };
  /** The address, with its port, that a resolver had found. */
  readonly resolved?: string;
  readonly counters?: SavedCounters;
}

/** Picks from a record what still holds for the server as it is configured now. */
export type Recall<R> = (record: R, configured: spec.Server, server: Server) => ServerMemory;

const REASON = 'by its saved state';

function applyEdits(server: Server, edits: Edits): void {
  const { settings } = server;
  const { state = settings.state, weight = settings.weight } = edits;
  const address = edits.address === undefined ? settings.address : parseAddress(edits.address);
  server.update({ ...settings, state, weight, address });
}

/** Only for a name that is followed, as nothing else would ever replace the address. */
function applyResolved(server: Server, resolved: string): void {
  const { dns, address } = server.settings;
  const endpoint = parseAddress(resolved);
  if (dns === null || dns.follow === 'none' || endpoint.family === 'name') return;
  // Certificates are checked against the configured name, less the labels of a service.
  const name = canonical(address.host).replace(/^(_[^.]*\.)+/, '');
  const named: NamedEndpoint = { ...endpoint, name };
  server.resolveTo(named);
  server.setDown(Down.Unresolved, false, REASON);
}

function applyFindings(server: Server, { health, agent, resolved, counters }: ServerMemory): void {
  if (counters) server.liveCounters.restore(counters);
  if (resolved) applyResolved(server, resolved);
  // With no check or agent, nothing would ever take these back.
  if (health && server.health?.check?.enabled) server.health.restore(health);
  if (agent && server.health?.agent?.enabled) {
    const { down = false, ...overrides } = agent;
    server.override(overrides, REASON);
    server.health.overruleAgent(overrides.state ?? 'ready', REASON);
    server.setDown(Down.Agent, down, REASON);
  }
}

export class Restorer<R> implements ServerWatcher {
  private readonly arrived = new Set<Server>();

  constructor(
    private readonly engine: Engine,
    /** By "cluster/name". Each is used once, and then leaves. */
    readonly pending: Map<string, R>,
    private readonly recall: Recall<R>,
  ) {
    if (pending.size > 0) engine.shared.serverWatchers.push(this);
  }

  onServerChange(server: Server): void {
    if (this.pending.size === 0 || !this.pending.has(fullName(server))) return;
    // By then the store has the resource, and no socket has been read.
    if (this.arrived.size === 0) process.nextTick(() => this.restoreArrived());
    this.arrived.add(server);
  }

  onServerRemoved(server: Server): void {
    this.arrived.delete(server);
  }

  /** A server that comes after this starts afresh. */
  forgetRest(): void {
    this.restoreArrived();
    this.pending.clear();
  }

  private restoreArrived(): void {
    const { engine, pending } = this;
    const overlays: [configured: spec.Server, edits: Edits][] = [];
    const servers = [...this.arrived];
    this.arrived.clear();
    for (const server of servers) {
      const name = fullName(server);
      const record = pending.get(name);
      const configured = engine.store.get('server', name)?.spec;
      if (record === undefined || configured === undefined) continue;
      pending.delete(name);
      try {
        const memory = this.recall(record, configured, server);
        if (memory.edits) {
          // An overlay must wait for the update under way, during which requests are served.
          applyEdits(server, memory.edits);
          overlays.push([configured, memory.edits]);
        }
        applyFindings(server, memory);
      } catch (error) {
        engine.diagnostics.warn('state', `${name} is not restored: ${messageOf(error)}`);
      }
    }
    if (overlays.length === 0) return;
    edit(engine, () => ({ put: overlays.flatMap((one) => this.overlayOf(...one)) })).catch(
      (error) => engine.diagnostics.warn('state', messageOf(error)),
    );
  }

  /** None if the resource has changed meanwhile. */
  private overlayOf(configured: spec.Server, edits: Edits): ResourceOf<'server'>[] {
    const stored = this.engine.store.get('server', configured.name ?? '');
    return stored && isDeepStrictEqual(stored.spec, configured) ? [overlay(stored, edits)] : [];
  }
}
