// The `bind` line and its options.
import type { Bind } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { textOf } from '../lines.js';
import { only, setting, type Keywords, type LineSite, type ProxySite } from '../proxy.js';
import { addressesOf, takeLineOptions, type LineOptions } from '../values.js';
import { BIND_TRANSPORT_OPTIONS } from './transport.js';

const takeBacklog = (words: Words): number => parseBounded(words.take('the number'), 1, 1 << 20);

export const BIND_OPTIONS: LineOptions<Bind, LineSite> = {
  ...BIND_TRANSPORT_OPTIONS,
  name: (words, bind) => (bind.name = textOf(words.take('the name'))),
  id: (words, bind) => (bind.id = parseBounded(words.take('the id'), 1, 2 ** 31 - 1)),
  mode: (words, bind) => (bind.fileMode = words.take('the mode')),
  backlog: (words, bind) => (bind.backlog = takeBacklog(words)),
  // These say how many words follow. An IPv6 wildcard always takes IPv4 too, as `v4v6` asks.
  v4v6: 0,
  'defer-accept': 0,
  thread: 1,
  shards: 1,
  nice: 1,
  'guid-prefix': 1,
  label: 1,
};

export const bindKeywords: Keywords<ProxySite> = {
  backlog: setting((settings, words) => (settings.backlog = takeBacklog(words)), 'frontend'),
  bind: only(['frontend', 'listen'], (words, site) => {
    const addresses = words.take('the address').split(',').flatMap(addressesOf);
    const bind: Bind = {};
    takeLineOptions(words, BIND_OPTIONS, bind, site);
    for (const address of addresses)
      site.proxy.binds.push({ value: { address, ...bind }, place: site.place });
  }),
};
