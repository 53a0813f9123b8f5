// The resources in force, as workers are sent them: the changes, or all for one that is new.
import type { FieldPath, Kind, Resource, ResourceKey } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import type { SentResource, ToWorker } from '../protocol.js';

/** The main process alone talks to peers and relays logs. Listeners go by what serves. */
const UNSENT: ReadonlySet<Kind> = new Set(['peerGroup', 'logForwarder', 'listener']);
/** Once deleted, these stay for as long as something names them. */
const KEPT_WHILE_NAMED: ReadonlySet<Kind> = new Set([
  'patternSet',
  'secret',
  'userList',
  'resolver',
  'stickTable',
  'ring',
]);
const PER_MESSAGE = 1000;

export interface Change {
  readonly put: Resource[];
  readonly remove: ResourceKey[];
}

const keyOf = ({ kind, name }: ResourceKey): string => `${kind} ${name}`;

/** Rules are the strings in lists. */
function* ruleFields(value: unknown, field: FieldPath): Generator<FieldPath> {
  if (typeof value === 'string' && typeof field.at(-1) === 'number') yield field;
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return;
  const inner = Array.isArray(value) ? value.entries() : Object.entries(value);
  for (const [step, part] of inner) yield* ruleFields(part, [...field, step]);
}

function pack(resource: Resource): SentResource {
  const { kind, name, locate } = resource;
  const fields =
    locate && (kind === 'listener' || kind === 'cluster') ? [...ruleFields(resource.spec, [])] : [];
  const places = locate ? new Map(fields.map((field) => [field.join(), locate(field)])) : null;
  if (kind !== 'stickTable') return { kind, name, spec: resource.spec, places };
  // A copy gets whole entries, in which peers' shares are included.
  const spec = { ...resource.spec, merge: undefined, peerGroup: undefined, writeTo: undefined };
  return { kind, name, spec, places };
}

/** Returns what the worker has refused. */
export async function send(
  worker: ToWorker,
  { put, remove }: Change,
  configVersion: number,
): Promise<string[]> {
  for (let at = 0; at < Math.max(put.length, remove.length); at += PER_MESSAGE) {
    const end = at + PER_MESSAGE;
    await worker.call('stage', put.slice(at, end).map(pack), remove.slice(at, end));
  }
  return worker.call('apply', configVersion);
}

export class Resources {
  private changed: ResourceKey[] = [];
  private listeners = new Map<string, Resource>();
  private readonly present = new Map<string, Resource>();
  private readonly deleted = new Map<string, Resource>();

  constructor(private readonly engine: Engine) {
    engine.store.onChange = (kind, name) => {
      if (!UNSENT.has(kind)) this.changed.push({ kind, name });
    };
  }

  /** Since the last call. */
  takeChange(): Change {
    const change: Change = { put: [], remove: [] };
    for (const key of this.changed) {
      const stored = this.engine.store.get(key.kind, key.name) as Resource | undefined;
      const resource = stored && this.forWorkers(stored);
      if (resource === undefined) change.remove.push(key);
      else change.put.push(this.provided(resource));
      if (this.staysWhileNamed(key.kind)) this.remember(keyOf(key), resource);
    }
    this.changed = [];
    this.forgetUnnamed();

    const before = this.listeners;
    this.listeners = new Map();
    for (const [name, { version }] of this.engine.listeners.serving) {
      this.listeners.set(name, version.resource);
      if (before.get(name) !== version.resource) change.put.push(version.resource);
    }
    for (const name of before.keys())
      if (!this.listeners.has(name)) change.remove.push({ kind: 'listener', name });
    return change;
  }

  /** In two steps, between which a worker gets what it must have before its first request. */
  whole(): [groundwork: Change, listeners: Change] {
    const deleted = [...this.deleted.values()];
    const stored = [...this.engine.store.all()].map(({ resource }) => this.forWorkers(resource));
    // Each goes first, so that the newer version waits behind it as it does here.
    const { clusters } = this.engine;
    const standIns = [...clusters.warming.keys()].flatMap((name) => clusters.standIn(name) ?? []);
    return [
      {
        put: [...deleted, ...standIns, ...stored.filter(({ kind }) => !UNSENT.has(kind))].map(
          (one) => this.provided(one),
        ),
        remove: [],
      },
      {
        put: [...this.listeners.values()],
        remove: deleted.map(({ kind, name }) => ({ kind, name })),
      },
    ];
  }

  /** An extension may add what the main process has made of the resource. */
  private forWorkers(resource: Resource): Resource {
    const runner = this.engine.added[resource.kind];
    return (runner?.forWorkers?.(resource) as Resource | undefined) ?? resource;
  }

  private staysWhileNamed(kind: Kind): boolean {
    return KEPT_WHILE_NAMED.has(kind) || this.engine.added[kind]?.sendsDeleted === true;
  }

  /** A secret goes with what the main process has got for it. */
  private provided(resource: Resource): Resource {
    return resource.kind === 'secret' ? this.engine.secrets.withProvision(resource) : resource;
  }

  private remember(key: string, resource: Resource | undefined): void {
    const last = this.present.get(key);
    if (resource !== undefined) {
      this.present.set(key, resource);
      this.deleted.delete(key);
    } else if (last !== undefined) {
      this.present.delete(key);
      this.deleted.set(key, last);
    }
  }

  private forgetUnnamed(): void {
    if (this.deleted.size === 0) return;
    const named = new Set([...this.engine.users()].flatMap(({ needs }) => needs.map(keyOf)));
    for (const key of this.deleted.keys()) if (!named.has(key)) this.deleted.delete(key);
  }
}
