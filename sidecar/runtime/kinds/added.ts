// Where extensions add kinds of resource.
import type { Kind, ResourceOf } from '../../model/resource.js';
import type { Shared } from '../../stream/listener.js';
import type { Engine } from '../engine.js';
import type { ExtensionOptions } from '../extension-options.js';
import type { KindRunner } from '../store.js';
import type { User } from './registry.js';

export interface RunnerSite {
  /** It is still being made, so the runner only keeps it. Without one, resources are only checked. */
  readonly engine: Engine | null;
  readonly shared: Shared;
  readonly options: ExtensionOptions;
  readonly users: () => Iterable<User>;
}

export interface AddedRunner<K extends Kind> extends KindRunner<K> {
  /** What other resources can name. */
  readonly items: ReadonlyMap<string, unknown>;
  /** A new worker is sent a deleted resource too, for as long as something names it. */
  readonly sendsDeleted?: boolean;
  /** Runs after each update, before its listeners serve. */
  start?(): void;
  /** Lets go of what is deleted and no longer named. */
  settle(): void;
  /** What workers are sent in place of the resource. */
  forWorkers?(resource: ResourceOf<K>): ResourceOf<K>;
  close(): void;
}

export type ResourceKinds = { [K in Kind]?: (site: RunnerSite) => AddedRunner<K> };
export type AddedRunners = Partial<Record<Kind, AddedRunner<Kind>>>;

export const ADDED_KINDS: ResourceKinds = {};

export function createAddedRunners(site: RunnerSite): AddedRunners {
  const entries = Object.entries(ADDED_KINDS).map(([kind, create]) => [kind, create(site)]);
  return Object.fromEntries(entries) as AddedRunners;
}
