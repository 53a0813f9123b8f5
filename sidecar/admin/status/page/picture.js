// Draws the graph: four columns of cards, joined by wires as thick as their traffic.
/** @import { Graph, GraphNode, Group } from './graph.js' */
import { byId, element, more, show, tag } from './dom.js';
import { count, duration, percent } from './format.js';
import { plot } from './plots.js';

/** @param {GraphNode} node */
function errorShare({ series }) {
  const { errors } = series.latest;
  return errors !== null && errors > 0 && tag('span.errors', `${percent(errors)} 5xx`);
}

/** @type {(node: GraphNode) => boolean} */
const isHead = ({ kind }) => kind === 'listener' || kind === 'cluster';

/** @param {GraphNode} node */
function figures(node) {
  const { series, server, traffic } = node;
  const { rate, p99 } = series.latest;
  if (server && server.status !== 'ready')
    return tag('span.figures', tag('span.pill', server.status));
  if (traffic === null) return null;
  return tag(
    'span.figures',
    !isHead(node) && errorShare(node),
    p99 !== null && element('span.quiet', { title: 'p99 latency' }, duration(p99)),
    tag('b', rate === null ? '–' : `${count(rate)}/s`),
  );
}

/** @type {(graph: Graph, selected: string | null) => void} */
export function drawPicture(graph, selected) {
  const lit = selected !== null && graph.nodes.has(selected) ? graph.around(selected) : null;

  /** @param {GraphNode} node */
  function card(node) {
    const { key, kind, tone = '', title, note, series } = node;
    return element(
      `button.node.${kind}.${tone}.${lit?.has(key) === false ? 'dim' : ''}`,
      {
        type: 'button',
        'data-key': key,
        'aria-pressed': key === selected,
        title: `${title}\n${note}`,
      },
      tag('span.name', tone && tag('i.dot'), title),
      figures(node),
      tag('span.below', tag('span.note', note), isHead(node) && errorShare(node)),
      isHead(node) && plot(series, ['rate']),
    );
  }

  /** @type {(titles: string[], groups: Group[]) => Element} */
  const half = (titles, groups) =>
    tag(
      'div.half',
      tag('div.group', ...titles.map((title) => tag('h3', title))),
      tag(
        'div.groups',
        groups.length === 0 && tag('p.empty', `No ${titles[0].toLowerCase()} to show.`),
        ...groups.map(({ head, members }) =>
          tag(
            'div.group',
            card(head),
            tag('div.members', ...members.items.map(card), more(members)),
          ),
        ),
      ),
    );

  show(
    byId('nodes'),
    half(['Listeners', 'Routes'], graph.listeners),
    half(['Clusters', 'Servers'], graph.clusters),
  );
  drawWires(graph, lit);
}

/** @type {(graph: Graph, lit: Set<string> | null) => void} */
function drawWires({ links, nodes }, lit) {
  const frame = byId('picture').getBoundingClientRect();
  const cards = [...byId('nodes').querySelectorAll('[data-key]')];
  const boxes = new Map(
    cards.map((card) => [card.getAttribute('data-key'), card.getBoundingClientRect()]),
  );
  const busiest = Math.max(1, ...links.map(({ rate }) => rate));
  const wires = links.map(({ from, to, rate }) => {
    const [start, end] = [boxes.get(from), boxes.get(to)];
    // On a narrow screen the clusters stand below the routes, which name them instead.
    if (!start || !end || end.left < start.right) return null;
    const [x1, y1] = [start.right - frame.left, start.top + start.height / 2 - frame.top];
    const [x2, y2] = [end.left - frame.left, end.top + end.height / 2 - frame.top];
    const middle = (x1 + x2) / 2;
    const dim = lit !== null && !(lit.has(from) && lit.has(to));
    const flowing = rate > 0 ? 'flowing' : '';
    const look = nodes.get(to)?.tone === 'bad' ? 'broken' : flowing;
    return element(`path.wire.${look}.${dim ? 'dim' : ''}`, {
      d: `M${x1},${y1}C${middle},${y1} ${middle},${y2} ${x2},${y2}`,
      'stroke-width': (1.25 + 8 * (rate / busiest) ** 0.75).toFixed(1),
    });
  });
  show(byId('wires'), ...wires);
}
