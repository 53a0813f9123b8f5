// CLI commands on health checks and agents.
import type * as spec from '../../model/generated/types.js';
import type { Engine } from '../../runtime/engine.js';
import type { Commands } from './command.js';
import type { Setting } from './servers.js';

export const CHECK_SETTINGS: Record<string, Setting> = {};
export const checkCommands: Commands = {};

export function withChecksPaused(server: spec.Server, _: Engine): spec.Server {
  return server;
}
