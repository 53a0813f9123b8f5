// The parts of the page that only report: the heading, alerts, configuration, tables and peers.
/** @import { ConfigStatus, Status } from '../shapes.js' */
/** @import { Series } from './series.js' */
import { byId, facts, more, show, table, tag } from './dom.js';
import { count, duration, timeOfDay } from './format.js';
import { meter, tile, trafficTiles } from './plots.js';

/** @type {(status: Status, series: Series) => void} */
export function drawSummary(status, series) {
  const { nodeId, io, uptime, whyNotReady, config, servers, listeners, clusters } = status;
  document.title = `${nodeId} · Pillion`;
  show(
    byId('identity'),
    tag('b', nodeId),
    whyNotReady === null ? tag('span.pill.good', 'ready') : tag('span.pill.bad', 'not ready'),
    tag('span.quiet', `up ${duration(uptime)} · ${io} driver · configuration ${config.version}`),
  );
  show(
    byId('alerts'),
    whyNotReady !== null && tag('p.alert.bad', `Not ready: ${whyNotReady}.`),
    config.control?.connected === false &&
      tag('p.alert.warn', 'The control plane is not connected.'),
    config.rejections.total > 0 &&
      tag(
        'p.alert.warn',
        'Some configuration was rejected; what it would replace is still in force. See Configuration below.',
      ),
  );
  const out = servers.total - servers.usable;
  show(
    byId('tiles'),
    ...trafficTiles(series, status.traffic.active),
    tile(
      'Servers',
      out > 0 ? `${count(out)} out of service` : '',
      [count(servers.usable), tag('small', `of ${count(servers.total)} usable`)],
      meter(servers.usable / (servers.total || 1), out > 0 ? 'health' : 'good'),
    ),
  );
  const cut = Object.entries({ listeners, clusters })
    .filter(([, { items, total }]) => total > items.length)
    .map(([noun, { items, total }]) => `${items.length} of ${total.toLocaleString('en')} ${noun}`);
  const hint = 'Select anything to see its plots, or a server to change it.';
  show(
    byId('shown'),
    cut.length > 0 ? `The busiest ${cut.join(' and ')}. Search for the others.` : hint,
  );
}

/** @param {NonNullable<ConfigStatus['control']>} control */
function controlFacts({ connected, servingFrom, snapshotAgeSeconds, versions }) {
  return facts([
    ['control plane', connected ? 'connected' : 'not connected'],
    ['serving from', servingFrom],
    ['snapshot age', duration(snapshotAgeSeconds === null ? null : snapshotAgeSeconds * 1000)],
    ...Object.entries(versions).filter(([, version]) => version !== ''),
  ]);
}

/** @param {ConfigStatus} config */
export function drawConfiguration({ version, control, rejections, waiting, updates }) {
  const rows = updates.map((update) => [
    tag(
      'div',
      `${update.version} from ${update.source}`,
      ...update.rejections.items.map((reason) => tag('p.errors', reason)),
      more(update.rejections),
    ),
    timeOfDay(update.time),
    count(update.changed),
    duration(update.took),
  ]);
  show(
    byId('configuration'),
    tag('header', tag('h2', 'Configuration'), tag('p.quiet', `Version ${version} is in force.`)),
    ...rejections.items.map((reason) => tag('p.alert.bad', tag('code', reason))),
    more(rejections),
    ...waiting.items.map((reason) => tag('p.alert.warn', reason)),
    more(waiting),
    control && controlFacts(control),
    rows.length > 0 && table(['Version', 'At', 'Changes', 'Took'], rows),
  );
}

/** @param {Status} status */
export function drawState({ tables, peers }) {
  const tableRows = tables.items.map(({ name, entries, size, evictions, refusals }) => [
    name,
    tag('div', `${count(entries)} of ${count(size)}`, meter(entries / size)),
    count(evictions),
    count(refusals),
  ]);
  const peerRows = peers.items.map(({ name, connected, sent, received }) => [
    name,
    connected ? tag('span.pill.good', 'connected') : tag('span.pill.bad', 'no session'),
    count(sent),
    count(received),
  ]);
  show(
    byId('state'),
    tag('header', tag('h2', 'Tables and peers')),
    tables.total + peers.total === 0 && tag('p.empty', 'There are no stick tables or peers.'),
    tables.total > 0 && table(['Table', 'Entries', 'Evicted', 'Refused'], tableRows),
    more(tables),
    peers.total > 0 && table(['Peer', 'Session', 'Sent', 'Received'], peerRows),
    more(peers),
  );
}
