// What the admin interfaces can see of a running sidecar.
import type { FileSource } from '../config/file-source.js';
import type { ControlView } from '../discovery/control-view.js';
import type { Engine } from '../runtime/engine.js';
import type { MemoryGuard } from '../runtime/memory/guard.js';
import type { LogOutput } from '../stream/listener.js';
import type { Telemetry } from '../telemetry/traces/telemetry.js';

/** A part that is not configured is null. */
export interface SidecarView {
  readonly nodeId: string;
  readonly engine: Engine;
  readonly files: FileSource | null;
  readonly control: ControlView | null;
  readonly memory: MemoryGuard | null;
  readonly telemetry: Telemetry | null;
  readonly logOutputs: readonly LogOutput[];
  /** Why it should get no traffic, or null when it is ready. */
  whyNotReady(): string | null;
}
