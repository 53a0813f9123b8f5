// Runs the PeerGroup resources. A new version takes over once its secrets are there.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { describeKey, FieldError, type ResourceOf, type Update } from '../../model/resource.js';
import type { Driver } from '../../net/driver.js';
import type { Shared } from '../../stream/listener.js';
import type * as Groups from '../../tables/peers/group.js';
import type * as Settings from '../../tables/peers/settings.js';
import type { ClusterMembers } from '../cluster-members.js';
import type { KindRunner } from '../store.js';
import { prepareNeeds, type Registries, type User } from './registry.js';

export function compilePeerGroup(
  resource: ResourceOf<'peerGroup'>,
  nodeId = 'pillion',
): Settings.GroupSettings {
  return loadPart(() => import('../../tables/peers/settings.js')).compileGroup(resource, nodeId);
}

export class PeerGroups implements KindRunner<'peerGroup'> {
  readonly running = new Map<string, Groups.Group>();
  private readonly warming = new Map<string, Settings.GroupSettings>();
  /** For each running group that takes its members from a cluster. */
  private readonly members = new Map<string, ClusterMembers>();

  constructor(
    private readonly driver: Driver,
    private readonly shared: Shared,
    private readonly registries: Registries,
    private readonly nodeId: string | undefined,
  ) {
    shared.tableWatchers.push((name, table) => {
      for (const group of this.running.values()) group.onTable(name, table);
    });
  }

  *users(): Generator<User> {
    for (const [name, { settings }] of this.running)
      yield { kind: 'peerGroup', name, needs: settings.needs };
    for (const [name, { needs }] of this.warming) yield { kind: 'peerGroup', name, needs };
  }

  check(resource: ResourceOf<'peerGroup'>): void {
    compilePeerGroup(resource, this.nodeId);
  }

  async put(resource: ResourceOf<'peerGroup'>, { remove = [] }: Update): Promise<void> {
    if (resource.spec.peersFromControlPlane)
      throw new FieldError(
        ['peersFromControlPlane'],
        'is for a control plane to act on, and to clear',
      );
    const settings = compilePeerGroup(resource, this.nodeId);
    const [missing] = prepareNeeds(settings.needs, this.registries);
    if (missing !== undefined) {
      this.warming.set(settings.name, settings);
      return this.driver.diagnostics.info(
        'peers',
        `${settings.name} waits for ${describeKey(missing)}`,
      );
    }
    // A group that is being renamed must let go of its address first.
    for (const { kind, name } of remove) {
      const bind = kind === 'peerGroup' ? this.running.get(name)?.settings.bind : null;
      if (bind && bind.key === settings.bind?.key) this.remove(name);
    }
    await this.activate(settings);
  }

  remove(name: string): void {
    this.stopFollowing(name);
    this.running.get(name)?.close();
    this.running.delete(name);
    this.warming.delete(name);
  }

  /** Activates the versions that have nothing left to wait for. */
  async settle(): Promise<void> {
    for (const [name, settings] of this.warming) {
      try {
        if (prepareNeeds(settings.needs, this.registries).length === 0)
          await this.activate(settings);
      } catch (error) {
        this.driver.diagnostics.error('peers', `${name}: ${messageOf(error)}`);
      }
    }
    for (const members of this.members.values()) members.follow();
    for (const group of this.running.values()) group.review();
  }

  close(): void {
    this.warming.clear();
    for (const name of this.running.keys()) this.remove(name);
  }

  private membersOf(group: Groups.Group, settings: Settings.GroupSettings): ClusterMembers | null {
    if (settings.cluster === undefined) return null;
    const { ClusterMembers } = loadPart(() => import('../cluster-members.js'));
    return new ClusterMembers(group, settings, this.shared.clusters);
  }

  private stopFollowing(name: string): void {
    this.members.get(name)?.stop();
    this.members.delete(name);
  }

  private async activate(settings: Settings.GroupSettings): Promise<void> {
    const { Group } = loadPart(() => import('../../tables/peers/group.js'));
    const old = this.running.get(settings.name);
    const group = old ?? new Group(this.driver, this.shared, settings);
    const members = this.membersOf(group, settings);
    await group.configure(members?.current() ?? settings);
    this.stopFollowing(settings.name);
    if (members !== null) this.members.set(settings.name, members);
    if (old === undefined)
      for (const [name, table] of this.shared.tables) group.onTable(name, table);
    this.running.set(settings.name, group);
    this.warming.delete(settings.name);
  }
}
