// Checks a whole configuration without running it.
import { didYouMean } from '../base/suggest.js';
import {
  FieldError,
  rejectionOf,
  splitServerName,
  type Rejection,
  type Resource,
} from '../model/resource.js';
import { compileCluster, compileServer } from './compile/cluster.js';
import { compileListener } from './compile/listener.js';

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
  const addresses = new Map<string, string>();
  const rejections: Rejection[] = [];

  for (const resource of resources) {
    const reject = (error: unknown): void => void rejections.push(rejectionOf(resource, error));
    const needCluster = (field: FieldError['field'], name: string): void => {
      if (!selfContained || clusters.has(name)) return;
      reject(new FieldError(field, `there is no cluster "${name}"${didYouMean(name, clusters)}`));
    };
    try {
      if (resource.kind === 'cluster') {
        compileCluster(resource.spec);
      } else if (resource.kind === 'server') {
        compileServer(resource.spec);
        needCluster(['name'], splitServerName(resource.name)[0]);
      } else {
        const compiled = compileListener(resource.spec, []);
        compiled.clusters.forEach(needCluster);
        compiled.binds.forEach(({ key }, index) => {
          const owner = addresses.get(key);
          if (owner === undefined) addresses.set(key, resource.name);
          else
            reject(new FieldError(['binds', index, 'address'], `listener "${owner}" has ${key}`));
        });
      }
    } catch (error) {
      reject(error);
    }
  }
  return rejections;
}
