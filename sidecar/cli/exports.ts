// Starts the export of metrics and logs over OTLP, if the environment asks for it.
import type { SidecarView } from '../admin/sidecar-view.js';

export interface Exports {
  close(): Promise<void>;
}

/** It runs before any listener is applied. */
export async function startExports(_sidecar: SidecarView): Promise<Exports | null> {
  return null;
}
