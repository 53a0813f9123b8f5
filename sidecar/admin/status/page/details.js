// The panel for the selected node, with the buttons that change a server.
/** @import { GraphNode } from './graph.js' */
import { call, reasonOf, Refused } from './api.js';
import { attributeAt, byId, facts, inputById, show, tag } from './dom.js';
import { count } from './format.js';
import { tile, trafficTiles } from './plots.js';

/** @param {GraphNode} node */
function plotsOf({ traffic, series }) {
  if (traffic === null) return [tag('p.empty', 'Only a route with a name is counted.')];
  const failures = Object.entries(traffic.failures).sort((a, b) => b[1] - a[1]);
  const failed = failures.reduce((sum, [, times]) => sum + times, 0);
  return [
    ...trafficTiles(series, traffic.active),
    tile(
      'Failures',
      'since the start',
      [count(failed), tag('small', `of ${count(traffic.streams)}`)],
      facts(failures),
    ),
  ];
}

export class Details {
  /** @type {GraphNode | undefined} */
  #node;
  #onChange;

  /** @param {() => void} onChange */
  constructor(onChange) {
    this.#onChange = onChange;
    byId('actions').addEventListener('click', (event) => {
      const state = attributeAt(event, 'value');
      if (state !== null) void this.#change('state', state);
    });
    byId('actions').addEventListener('submit', (event) => {
      event.preventDefault();
      void this.#change('weight', inputById('weight').valueAsNumber);
    });
  }

  /** @param {GraphNode | undefined} node */
  draw(node) {
    if (node?.key !== this.#node?.key) {
      inputById('weight').value = String(node?.server?.weight ?? '');
      show(byId('outcome'));
    }
    this.#node = node;
    byId('details').hidden = node === undefined;
    if (node === undefined) return;
    const { kind, name, note, aside, server } = node;
    byId('actions').hidden = server === undefined;
    const about = [kind, note, aside].filter(Boolean).join(' · ');
    show(byId('details-title'), tag('h2', name), tag('p.quiet', about));
    show(byId('details-plots'), ...plotsOf(node));
  }

  /** @param {'state' | 'weight'} field @param {string | number} value */
  async #change(field, value) {
    const server = this.#node?.name;
    // The token lives in this field alone: it is never stored, nor put in a URL.
    const token = inputById('token');
    try {
      await call(`servers/${field}`, {
        method: 'POST',
        headers: {
          'content-type': 'application/json',
          ...(token.value && { authorization: `Bearer ${token.value.trim()}` }),
        },
        body: JSON.stringify({ server, [field]: value }),
      });
      show(byId('outcome'), tag('span.pill.good', `${field} set to ${value}`));
      this.#onChange();
    } catch (error) {
      if (error instanceof Refused && error.status === 401) token.hidden = false;
      show(byId('outcome'), tag('span.errors', `Not changed: ${reasonOf(error)}`));
    }
  }
}
