// What a sidecar that takes Envoy's resources is started with.
import { loadPart } from '../../base/load.js';
import type { FlagDefaults, Launch } from '../../process/launch.js';
import type { Bootstrap } from '../config/bootstrap.js';
import type { EnvoySource } from '../xds/source.js';

export interface EnvoyLaunch extends Launch {
  source(...args: Parameters<Launch['source']>): EnvoySource;
}

function defaultsOf({ node, admin, control }: Bootstrap): FlagDefaults {
  return {
    nodeId: node.id,
    zone: node.locality?.zone,
    admin,
    control: control?.address,
    xds: control?.protocol,
  };
}

/** Without a bootstrap, all resources come from the control plane that the flags name. */
export function launchWith(bootstrap: Bootstrap | undefined): EnvoyLaunch {
  return {
    defaults: bootstrap ? defaultsOf(bootstrap) : {},
    controlTls: bootstrap?.control?.tls,
    hasResources: bootstrap !== undefined,
    source(engine, control) {
      if (bootstrap) loadPart(() => import('./overload.js')).limitConnections(engine, bootstrap);
      const { EnvoySource } = loadPart(() => import('../xds/source.js'));
      return new EnvoySource(engine, bootstrap, control);
    },
  };
}

export async function prepareLaunch(bootstrapFile: string | undefined): Promise<Launch> {
  if (bootstrapFile === undefined) return launchWith(undefined);
  const { readBootstrap } = await import('../config/bootstrap.js');
  return launchWith(await readBootstrap(bootstrapFile));
}
