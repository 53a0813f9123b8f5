// Checks a whole configuration without running it.
import { didYouMean } from '../base/suggest.js';
import type { StickTable } from '../model/generated/types.js';
import {
  describeKey,
  FieldError,
  KIND_ORDER,
  rejectionOf,
  splitServerName,
  type Need,
  type Rejection,
  type Resource,
} from '../model/resource.js';
import { Shared } from '../stream/listener.js';
import { compileCluster, compileServer } from './compile/cluster.js';
import { compileListener } from './compile/listener.js';
import { compileLogForwarder } from './compile/log.js';
import { createAddedRunners } from './kinds/added.js';
import { compilePeerGroup } from './kinds/peer-groups.js';
import { createRegistries } from './kinds/registries.js';
import { prepareNeeds } from './kinds/registry.js';
import { compileSettings } from './kinds/settings.js';
import { AddressClaims } from './ports/claims.js';
import { runnerOf } from './store.js';

/** What the resource names, other than clusters. One that cannot be compiled names nothing. */
export function needsOf(resource: Resource): readonly Need[] {
  try {
    if (resource.kind === 'cluster') return compileCluster(resource).needs;
    if (resource.kind === 'server') return compileServer(resource).needs;
    if (resource.kind === 'peerGroup') return compilePeerGroup(resource).needs;
    if (resource.kind === 'settings') return compileSettings(resource).needs;
    return resource.kind === 'listener' ? compileListener(resource, []).needs : [];
  } catch {
    return [];
  }
}

/**
 * Every fault that can be found without binding a socket. With `selfContained`, no control plane
 * will supply more, so a name that is not defined here is a fault too.
 */
export function checkResources(
  resources: readonly Resource[],
  selfContained: boolean,
): Rejection[] {
  const clusters = new Set(
    resources.filter(({ kind }) => kind === 'cluster').map(({ name }) => name),
  );
  const addresses = new AddressClaims();
  const rejections: Rejection[] = [];

  const shared = new Shared();
  const users = (): never[] => [];
  const registries = {
    ...createAddedRunners({ engine: null, shared, options: {}, users }),
    ...createRegistries(shared, users),
  };
  const given = new Set(resources.map(describeKey));

  for (const resource of resources.toSorted(
    (a, b) => KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind),
  )) {
    const reject = (error: unknown): void => {
      const all = error instanceof FieldError ? [error, ...error.others] : [error];
      rejections.push(...all.map((one) => rejectionOf(resource, one)));
    };
    // A running table waits for no group, so only here can a wrong name be caught.
    const needGroup = (field: FieldError['field'], { peerGroup: name }: StickTable): void => {
      if (
        selfContained &&
        name !== undefined &&
        !given.has(describeKey({ kind: 'peerGroup', name }))
      )
        reject(new FieldError([...field, 'peerGroup'], `there is no peer group "${name}"`));
    };
    const meet = (needs: readonly Need[]): void => {
      for (const { field, implied } of needs)
        needGroup(field.slice(0, -1), (implied ?? {}) as StickTable);
      for (const need of prepareNeeds(needs, registries)) {
        if (selfContained && !given.has(describeKey(need)))
          reject(new FieldError(need.field, `there is no ${describeKey(need)}`));
      }
    };
    const needCluster = (field: FieldError['field'], name: string): void => {
      if (!selfContained || clusters.has(name)) return;
      reject(new FieldError(field, `there is no cluster "${name}"${didYouMean(name, clusters)}`));
    };
    if (resource.kind === 'stickTable') needGroup([], resource.spec);
    try {
      if (resource.kind === 'cluster') {
        meet(compileCluster(resource).needs);
      } else if (resource.kind === 'server') {
        meet(compileServer(resource).needs);
        needCluster(['name'], splitServerName(resource.name)[0]);
      } else if (resource.kind === 'settings') {
        meet(compileSettings(resource).needs);
      } else if (resource.kind === 'peerGroup') {
        meet(compilePeerGroup(resource).needs);
      } else if (resource.kind === 'logForwarder') {
        meet(compileLogForwarder(resource).needs);
      } else if (resource.kind !== 'listener') {
        void runnerOf(registries, resource.kind).put(resource, { source: 'file' });
        const group = resource.kind === 'stickTable' ? resource.spec.peerGroup : undefined;
        if (group !== undefined) meet([{ kind: 'peerGroup', name: group, field: ['peerGroup'] }]);
      } else {
        const compiled = compileListener(resource, []);
        meet(compiled.needs);
        compiled.clusters.forEach(needCluster);
        compiled.binds.forEach((bind, index) => {
          const conflict = addresses.add(resource.name, bind);
          if (conflict !== null) reject(new FieldError(['binds', index, 'address'], conflict));
        });
      }
    } catch (error) {
      reject(error);
    }
  }
  return rejections;
}
