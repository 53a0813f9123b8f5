// Envoy's cluster specifier plugins. The one for Lua becomes a script of ours, whose fetch names the cluster.
import { chunkOf } from './lua.js';
import type { Part } from './part.js';
import { digestOf, nameOf, type Site } from './site.js';

const LUA = 'router.cluster_specifiers.lua.LuaConfig';

function formatOf(plugin: Part, site: Site): string {
  const extension = plugin.need('extension');
  const config = extension.need('typed_config');
  if (config.type !== LUA) config.unsupported();
  plugin.flag('is_optional');
  const label = extension.text('name') ?? '';
  const chunk = chunkOf(config.need('source_code'));
  const defaultCluster = nameOf(config.text('default_cluster') ?? '') || undefined;
  const name = `envoy-${digestOf([label, chunk, defaultCluster, site.isStatic])}`;
  const chunks = [{ name: chunk?.file ?? label, ...chunk }];
  site.emit('luaScript', { name, chunks, envoyApi: true, defaultCluster });
  return `%[lua.${name}]`;
}

/** Checks the plugins of a route configuration, which no route need use. */
export function readSpecifiers(config: Part, site: Site): void {
  for (const plugin of config.parts('cluster_specifier_plugins')) formatOf(plugin, site);
}

/** A format that gives the cluster of a route's action; undefined if it has no plugin. */
export function specifiedClusterOf(action: Part, config: Part, site: Site): string | undefined {
  const inline = action.part('inline_cluster_specifier_plugin');
  if (inline !== undefined) return formatOf(inline, site);
  const name = action.text('cluster_specifier_plugin');
  if (name === undefined) return undefined;
  const plugin =
    config
      .parts('cluster_specifier_plugins')
      .find((one) => one.need('extension').text('name') === name) ??
    action.refuse('cluster_specifier_plugin', `"${name}" is not among cluster_specifier_plugins`);
  return formatOf(plugin, site);
}
