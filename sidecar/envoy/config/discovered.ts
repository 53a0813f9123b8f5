// Extension config discovery: gives each filter that has `config_discovery` the settings that have been pushed for it.
import { chainsOf, filterListsOf, type FilterList } from './filter-lists.js';
import { Part } from './part.js';
import type { Message } from './schema.js';
import type { Fallback, Site } from './site.js';

const FILTERS = 'envoy.extensions.filters';

// What stands for a filter whose settings are missing.
const ANSWER_500 = {
  '@type': `${FILTERS}.http.fault.v3.HTTPFault`,
  abort: { http_status: 500, percentage: { numerator: 100 } },
};
const ALLOW_NOBODY = { '@type': `${FILTERS}.network.rbac.v3.RBAC`, rules: {} };
const LEAD_NOWHERE = { '@type': `${FILTERS}.network.tcp_proxy.v3.TcpProxy`, weighted_clusters: {} };

function fallbackOf(discovery: Part): Fallback | undefined {
  const atOnce = discovery.flag('apply_default_config_without_warming');
  if (discovery.has('default_config')) return atOnce ? 'at once' : 'after waiting';
  if (atOnce) discovery.refuse('default_config', 'is required where nothing is waited for');
  return undefined;
}

function settingsOf(filter: Part, discovery: Part, site: Site): Part | undefined {
  const name = filter.text('name') ?? filter.refuse('name', 'is required');
  const source = discovery.need('config_source');
  const pushed = site.find('extension', name, source, fallbackOf(discovery));
  // The filter answers for what is read of its settings, as it does for any others.
  pushed?.allowUnread();
  const settings = pushed?.need('typed_config') ?? discovery.part('default_config');
  discovery.skip();
  const allowed = discovery.texts('type_urls').map((url) => url.slice(url.lastIndexOf('/') + 1));
  const type = settings?.text('@type') ?? '';
  if (settings !== undefined && !allowed.includes(type))
    settings.refuse(null, `${type} is not among the filter's type_urls`);
  return settings;
}

/** It has another name, so that no route can change it or turn it off. */
function standInFor(filter: Part, config: Message): Part {
  const message = { name: `missing.${filter.text('name')}`, typed_config: config };
  return new Part(message, filter.path, filter.note);
}

function failClosed(filter: Part, [owner, key]: FilterList): void {
  const list = owner.parts(key);
  if (key === 'listener_filters') {
    owner.put(key, list.toSpliced(list.indexOf(filter), 1));
    for (const chain of chainsOf(owner))
      chain.put('filters', [standInFor(filter, ALLOW_NOBODY), ...chain.parts('filters')]);
    return;
  }
  const forConnections = filter === list.at(-1) ? LEAD_NOWHERE : ALLOW_NOBODY;
  const standIn = standInFor(filter, key === 'http_filters' ? ANSWER_500 : forConnections);
  owner.put(key, list.with(list.indexOf(filter), standIn));
}

export function bindDiscovered(listener: Part, site: Site): void {
  for (const list of filterListsOf(listener)) {
    const [owner, key] = list;
    for (const filter of owner.parts(key)) {
      const discovery = filter.part('config_discovery');
      if (discovery === undefined) continue;
      const settings = settingsOf(filter, discovery, site);
      if (settings === undefined) failClosed(filter, list);
      else filter.put('typed_config', settings);
    }
  }
}
