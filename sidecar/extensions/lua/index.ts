// Lua scripts, with HAProxy's API or that of Envoy's Lua filter.
import { loadPart } from '../../base/load.js';
import { isInstalled } from '../../base/optional.js';
import type { Extension } from '../extension.js';
import { commandsOf } from './keywords/table.js';
import { LuaScripts } from './runner.js';

declare module '../../runtime/extension-options.js' {
  interface ExtensionOptions {
    /** Pushed scripts may run. */
    readonly allowLua?: boolean;
  }
}

export const lua: Extension = {
  resources: { luaScript: (site) => new LuaScripts(site) },
  flags: [
    {
      name: '--allow-lua',
      option: 'allowLua',
      help: { run: 'lets pushed Lua scripts run, without files or commands' },
    },
  ],
  logPart: 'lua',
  filters: { lua: () => loadPart(() => import('./filter.js')) },
  keywords: () => loadPart(() => import('./rules.js')).lua,
  haproxy: () => loadPart(() => import('./haproxy.js')).lua,
  buildFeatures: { LUA: () => isInstalled('wasmoon') },
  liveCommands: ({ shared }) => commandsOf(shared),
};
