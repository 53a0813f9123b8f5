// Finds the CLI host of an engine, which its CLI sockets, services and scripts share.
import type { SidecarView } from '../admin/sidecar-view.js';
import { loadPart } from '../base/load.js';
import { translationOf } from '../config/formats.js';
import type { Engine } from '../runtime/engine.js';
import type { CliHost } from './cli/command.js';
import type { Translation } from './config/translate.js';
import { haproxyFormat } from './format.js';

const sidecars = new WeakMap<Engine, SidecarView>();
const hosts = new WeakMap<Engine, CliHost>();

export function noteSidecar(sidecar: SidecarView): void {
  sidecars.set(sidecar.engine, sidecar);
}

/** The haproxy.cfg in force, if there is one. */
export function configurationOf(sidecar: SidecarView | undefined): Translation | null {
  return translationOf(haproxyFormat, sidecar?.files?.translations);
}

/** An engine outside a sidecar gets one with no name and no haproxy.cfg. */
export function cliHostOf(engine: Engine): CliHost {
  const known = hosts.get(engine);
  if (known !== undefined) return known;
  const { CliHost } = loadPart(() => import('./cli/command.js'));
  const sidecar = sidecars.get(engine);
  const host = new CliHost(
    sidecar?.nodeId,
    () => configurationOf(sidecar),
    () => sidecar?.memory?.source.limit() ?? Infinity,
  );
  hosts.set(engine, host);
  return host;
}
