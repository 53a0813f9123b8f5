// What a sidecar that takes Envoy's resources is started with.
import { loadPart } from '../../base/load.js';
import type { XdsProtocol } from '../../model/ads.js';
import type { SidecarOptions } from '../../process/options.js';
import type { Bootstrap } from '../config/bootstrap.js';

/** By the names of the flags of `pillion run`. */
export interface FlagDefaults {
  readonly nodeId?: string;
  readonly zone?: string;
  readonly admin?: string;
  readonly control?: string;
  readonly xds?: XdsProtocol;
  readonly controlCa?: string;
  readonly controlCert?: string;
  readonly controlKey?: string;
  readonly controlServerName?: string;
}

export interface Launch {
  /** What the bootstrap file says, which stands in place of the defaults of the flags. */
  readonly defaults: FlagDefaults;
  /** Has the checks of a control plane's certificate that no flag can give. */
  readonly controlTls: NonNullable<SidecarOptions['control']>['tls'];
  readonly source: NonNullable<SidecarOptions['source']>;
}

function defaultsOf({ node, admin, control }: Bootstrap): FlagDefaults {
  const tls = control?.tls;
  const host = control?.address.replace(/:\d+$/, '');
  return {
    nodeId: node.id,
    zone: node.locality?.zone,
    admin,
    control: control?.address,
    xds: control?.protocol,
    controlCa: tls?.ca,
    controlCert: tls?.cert,
    controlKey: tls?.key,
    controlServerName: tls && (tls.serverName ?? host),
  };
}

/** Without a bootstrap file, all resources come from the control plane that the flags name. */
export async function prepareLaunch(bootstrapFile: string | undefined): Promise<Launch> {
  let bootstrap: Bootstrap | undefined;
  if (bootstrapFile !== undefined) {
    const { readBootstrap } = await import('../config/bootstrap.js');
    bootstrap = await readBootstrap(bootstrapFile);
  }
  return {
    defaults: bootstrap ? defaultsOf(bootstrap) : {},
    controlTls: bootstrap?.control?.tls,
    source(engine, control) {
      const { EnvoySource } = loadPart(() => import('../xds/source.js'));
      return new EnvoySource(engine, bootstrap, control);
    },
  };
}
