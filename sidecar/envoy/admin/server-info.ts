// The page at /server_info.
import { jsonPage, type Page } from '../../admin/port/page.js';
import type { Call } from '../../admin/port/routes.js';
import { bootstrapJson } from './dump/sections.js';
import type { StandIn } from './stand-in.js';

export function serverInfoPage(standIn: StandIn, { sidecar }: Call): Page {
  const { flags, version } = standIn;
  const uptime = `${Math.floor(process.uptime())}s`;
  const info = {
    version: `pillion/${version}`,
    state: standIn.stateOf(sidecar),
    uptime_current_epoch: uptime,
    uptime_all_epochs: uptime,
    hot_restart_version: 'disabled',
    // --config-yaml is left out, since it may hold a key.
    command_line_options: {
      concurrency: sidecar.engine.workers?.serving ?? 1,
      config_path: flags.configPath ?? '',
      log_level: flags.logLevel,
      component_log_level: flags.componentLogLevel,
      drain_time: `${flags.drainTime / 1000}s`,
      drain_strategy: 'Immediate',
      mode: 'Serve',
      disable_hot_restart: true,
    },
    node: bootstrapJson(standIn, sidecar.nodeId).node,
  };
  return jsonPage(info, 1);
}
