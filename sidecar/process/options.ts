// What a sidecar is started with.
import type { AdminRoute } from '../admin/port/routes.js';
import type { SidecarView } from '../admin/sidecar-view.js';
import type { ControlOptions, ControlView } from '../discovery/control-view.js';
import type { DriverName } from '../net/driver.js';
import type { Engine } from '../runtime/engine.js';
import type { ExtensionOptions } from '../runtime/extension-options.js';
import type { MemorySource } from '../runtime/memory/source.js';
import type { WorkersOptions } from '../workers/main/leader.js';

/** Gives servers their first state as they appear. */
export interface Restorer {
  /** The first configuration has been applied. */
  forgetRest(): void;
}

export interface SidecarOptions extends ExtensionOptions {
  readonly nodeId: string;
  readonly config: readonly string[];
  readonly control?: Omit<ControlOptions, 'nodeId'>;
  /** Makes a source of a dialect's resources, in place of the one for our own types. */
  readonly source?: (engine: Engine, control: ControlOptions | undefined) => ControlView;
  readonly admin?: string;
  /** Lets others than loopback make changes through the admin port. */
  readonly adminToken?: string;
  /** The admin port serves these too. One takes the place of our own of the same path. */
  readonly adminRoutes?: ReadonlyMap<string, AdminRoute>;
  /** A further reason not to become ready, or null. */
  readonly whyHeldBack?: () => string | null;
  /** What `POST /quit` does. */
  readonly quit?: () => void;
  readonly health?: string;
  /** Load is shed near its limit. */
  readonly memory?: MemorySource | null;
  readonly runtime?: string;
  readonly io?: DriverName;
  readonly accessLog?: string;
  readonly cliSocket?: string;
  readonly zone?: string;
  readonly stateDir?: string;
  /** Reads the state of servers that a dialect has saved, before anything is applied. */
  readonly restoreServers?: (engine: Engine) => Promise<Restorer> | null;
  readonly secretFolders?: readonly string[];
  readonly commandFolders?: readonly string[];
  /** False reads the files again only when asked. */
  readonly watch?: boolean;
  /** Other processes carry the traffic. */
  readonly workers?: Pick<WorkersOptions, 'count' | 'memoryLimit'>;
  /** Lets a successor bind the same ports. It needs the native addon. */
  readonly sharePorts?: boolean;
  /** Clients wait in their queues until `Sidecar.admitClients` is called. */
  readonly holdClients?: boolean;
  /** Makes it a worker, before anything is applied. */
  readonly adopt?: (sidecar: SidecarView) => void;
}
