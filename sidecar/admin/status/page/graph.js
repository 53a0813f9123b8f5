// Arranges a poll as nodes and links, and carries each node's series over from the poll before.
/** @import { ClusterStatus, ListenerStatus, RouteStatus, ServerStatus, Some, Status, Traffic } from '../shapes.js' */
import { percent } from './format.js';
import { Series } from './series.js';

/**
 * @typedef {object} Part
 * @property {'listener' | 'route' | 'cluster' | 'server'} kind
 * @property {string} name In full, as in "cluster/server".
 * @property {string} title
 * @property {string} note
 * @property {string} [aside] What only the details have room for.
 * @property {'good' | 'warn' | 'bad' | 'idle'} [tone]
 * @property {Traffic | null} traffic
 * @property {ServerStatus} [server]
 */
/** @typedef {Part & { key: string, series: Series }} GraphNode */
/** @typedef {{ head: GraphNode, members: Some<GraphNode> }} Group */
/** @typedef {{ from: string, to: string, rate: number }} Link */

/** @type {Record<string, Part['tone']>} */
const TONES = { ready: 'good', drain: 'warn', maint: 'idle', down: 'bad' };

/** @type {(a: { name: string }, b: { name: string }) => number} */
const byName = (a, b) => a.name.localeCompare(b.name, 'en', { numeric: true });

/** @type {(route: RouteStatus) => number} */
const placeOf = ({ index }) => (index < 0 ? Infinity : index);

/** @param {RouteStatus} route */
function describeTargets({ targets }) {
  if (targets.length === 0) return 'chosen by a format';
  if (targets.length === 1) return targets[0].cluster;
  return targets.map(({ cluster, share }) => `${cluster} ${percent(share)}`).join(', ');
}

/** The sidecar picks the busiest; their order here does not depend on load, so nothing jumps. */
export class Graph {
  /** @type {Map<string, GraphNode>} */
  nodes = new Map();
  /** @type {Link[]} */
  links = [];
  #status;
  #earlier;

  /** @param {Status} status @param {Map<string, GraphNode>} [earlier] */
  constructor(status, earlier) {
    this.#status = status;
    this.#earlier = earlier;
    this.listeners = status.listeners.items.toSorted(byName).map((each) => this.#listener(each));
    // In the order in which routes reach them, so that few links cross.
    const reached = this.links.map(({ to }) => to);
    /** @param {ClusterStatus} cluster */
    const rank = ({ name }) => reached.indexOf(`cluster ${name}`) + 1 || reached.length + 1;
    this.clusters = status.clusters.items
      .toSorted((a, b) => rank(a) - rank(b) || byName(a, b))
      .map((each) => this.#cluster(each));
  }

  /** The keys of a node, and of all that leads to it or follows from it. @param {string} key */
  around(key) {
    const after = new Set([key]);
    const before = new Set([key]);
    for (const at of after) for (const { from, to } of this.links) if (from === at) after.add(to);
    for (const at of before) for (const { from, to } of this.links) if (to === at) before.add(from);
    return new Set([...before, ...after]);
  }

  /** @param {Part} part @param {Group['head']} [parent] */
  #add(part, parent) {
    const key = `${part.kind} ${part.name}`;
    const series = this.#earlier?.get(key)?.series ?? new Series();
    if (part.traffic) series.add(this.#status.uptime, part.traffic, this.#status.bounds);
    const node = { ...part, key, series };
    this.nodes.set(key, node);
    if (parent) this.links.push({ from: parent.key, to: key, rate: series.latest.rate ?? 0 });
    return node;
  }

  /** @param {ListenerStatus} listener @returns {Group} */
  #listener({ name, mode, addresses, filters, traffic, routes }) {
    const note = `${mode} · ${addresses.join(', ')}`;
    const aside = filters.length > 0 ? `filters: ${filters.join(', ')}` : '';
    const head = this.#add({ kind: 'listener', name, title: name, note, aside, traffic });
    const items = routes.items
      .toSorted((a, b) => placeOf(a) - placeOf(b))
      .map((route) => this.#route(head, route));
    return { head, members: { items, total: routes.total } };
  }

  /** @param {GraphNode} listener @param {RouteStatus} route */
  #route(listener, route) {
    const { index, name, match, targets, traffic } = route;
    const place = index < 0 ? 'default' : `routes[${index}]`;
    const node = this.#add(
      {
        kind: 'route',
        name: `${listener.name}/${place} ${name}`.trim(),
        title: name || place,
        note: `${match} → ${describeTargets(route)}`,
        traffic,
      },
      listener,
    );
    const rate = node.series.latest.rate ?? 0;
    for (const { cluster, share } of targets)
      this.links.push({ from: node.key, to: `cluster ${cluster}`, rate: rate * share });
    return node;
  }

  /** @param {ClusterStatus} cluster @returns {Group} */
  #cluster({ name, usable, size, queued, traffic, servers }) {
    const partial = usable < size ? 'warn' : 'good';
    const head = this.#add({
      kind: 'cluster',
      name,
      title: name,
      note: `${usable} of ${size} usable${queued > 0 ? ` · ${queued} queued` : ''}`,
      tone: usable === 0 ? 'bad' : partial,
      traffic,
    });
    const items = servers.items.toSorted(byName).map((server) =>
      this.#add(
        {
          kind: 'server',
          name: `${name}/${server.name}`,
          title: server.name,
          note: server.address,
          aside: [server.status, server.health, `weight ${server.weight}`]
            .filter(Boolean)
            .join(' · '),
          tone: TONES[server.status],
          traffic: server.traffic,
          server,
        },
        head,
      ),
    );
    return { head, members: { items, total: servers.total } };
  }
}
