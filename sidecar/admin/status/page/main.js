// Polls the sidecar, and keeps the page's parts up to date.
/** @import { Status } from '../shapes.js' */
import { call, reasonOf } from './api.js';
import { Details } from './details.js';
import { attributeAt, byId, inputById, show, tag } from './dom.js';
import { startExplain } from './explain.js';
import { Graph } from './graph.js';
import { drawConfiguration, drawState, drawSummary } from './panels.js';
import { drawPicture } from './picture.js';
import { Series } from './series.js';
import { Traces } from './traces.js';

const POLL_INTERVAL = 1000;
const TYPING_PAUSE = 200;

class StatusPage {
  #total = new Series();
  #traces = new Traces();
  #details = new Details(() => this.#pollIn(0));
  /** @type {Graph | undefined} */
  #graph;
  /** @type {string | null} */
  #selected = null;
  #timer = 0;

  start() {
    byId('nodes').addEventListener('click', (event) =>
      this.#select(attributeAt(event, 'data-key')),
    );
    byId('close').addEventListener('click', () => this.#select(null));
    byId('search').addEventListener('input', () => this.#pollIn(TYPING_PAUSE));
    document.addEventListener('keydown', ({ key }) => key === 'Escape' && this.#select(null));
    document.addEventListener('visibilitychange', () => this.#pollIn(0));
    window.addEventListener('resize', () => this.#drawGraph());
    startExplain();
    this.#pollIn(0);
  }

  /** @param {string | null} key */
  #select(key) {
    this.#selected = key === this.#selected ? null : key;
    this.#drawGraph();
  }

  get #selectedNode() {
    return this.#graph?.nodes.get(this.#selected ?? '');
  }

  /** A page that nobody sees costs the sidecar nothing. @param {number} delay */
  #pollIn(delay) {
    clearTimeout(this.#timer);
    if (!document.hidden) this.#timer = setTimeout(() => this.#poll(), delay);
  }

  async #poll() {
    const timer = this.#timer;
    const { kind, name = '' } = this.#selectedNode ?? {};
    const query = new URLSearchParams({
      search: inputById('search').value.trim(),
      keep: kind === 'cluster' || kind === 'server' ? name : '',
    });
    /** @type {Status | string} */
    const answer = await call(`page/status?${query}`).catch(reasonOf);
    // A newer poll has been asked for meanwhile.
    if (timer !== this.#timer) return;
    this.#pollIn(POLL_INTERVAL);
    document.body.classList.toggle('stale', typeof answer === 'string');
    if (typeof answer === 'string')
      show(byId('alerts'), tag('p.alert.bad', `Not live: ${answer}.`));
    else this.#draw(answer);
  }

  /** @param {Status} status */
  #draw(status) {
    this.#total.add(status.uptime, status.traffic, status.bounds);
    this.#graph = new Graph(status, this.#graph?.nodes);
    drawSummary(status, this.#total);
    drawConfiguration(status.config);
    drawState(status);
    this.#traces.draw(status.traces);
    this.#drawGraph();
  }

  #drawGraph() {
    this.#details.draw(this.#selectedNode);
    if (this.#graph) drawPicture(this.#graph, this.#selected);
  }
}

new StatusPage().start();
