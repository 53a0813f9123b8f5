// Lists the recent traces, and draws the chosen one as a waterfall.
/** @import { TraceSummary } from '../shapes.js' */
/** @import { Span, Trace } from '../../../telemetry/recent.js' */
import { call, reasonOf } from './api.js';
import { attributeAt, byId, element, facts, show, tag } from './dom.js';
import { duration, timeOfDay } from './format.js';

const DEEPEST = 3;

/** @type {(span: Span, trace: Trace) => Element} */
function spanRow(span, { spans }) {
  const [root] = spans;
  const length = Math.max(...spans.map(({ end }) => end)) - root.start || 1;
  /** @param {number} time */
  const at = (time) => (100 * (time - root.start)) / length;
  /** @type {(child: Span) => number} */
  const depthOf = ({ parent }) => {
    const above = spans.find(({ id }) => id === parent);
    return above ? 1 + depthOf(above) : 0;
  };
  const width = Math.max(0.5, at(span.end) - at(span.start));
  const x = Math.min(at(span.start), 100 - width);
  const marks = span.events.map(({ name, time }) =>
    element(
      'rect.mark',
      { x: `${Math.min(at(time), 99.7)}%`, width: 2, height: 18 },
      tag('title', name),
    ),
  );
  const server = span.kind === 'client' && String(span.attributes['pillion.server'] ?? '');
  const summary = tag(
    `summary.${span.status === 'error' ? 'bad' : span.kind}`,
    tag(
      `span.name.depth-${Math.min(depthOf(span), DEEPEST)}`,
      span.name,
      server && tag('span.quiet', ` → ${server}`),
    ),
    tag(
      'svg',
      element('rect', { x: `${x}%`, y: 3, width: `${width}%`, height: 12, rx: 3 }),
      ...marks,
    ),
    tag('span.quiet', duration(span.end - span.start)),
  );
  /** @type {[string, string][]} */
  const events = span.events.map(({ name, time, attributes }) => {
    const pairs = Object.entries(attributes).map((pair) => pair.join('='));
    return [`at ${duration(time - root.start)}`, [name, ...pairs].join(' ')];
  });
  return tag(
    'details',
    summary,
    span.message && tag('p.errors', span.message),
    facts([...Object.entries(span.attributes), ...events]),
  );
}

export class Traces {
  /** @type {readonly TraceSummary[]} */
  #listed = [];
  /** @type {string | null} */
  #chosen = null;

  constructor() {
    byId('trace-list').addEventListener('click', (event) => {
      const span = attributeAt(event, 'data-span');
      if (span !== null) void this.#choose(span);
    });
  }

  /** @param {readonly TraceSummary[] | null} traces */
  draw(traces) {
    const list = byId('trace-list');
    if (!traces?.length) {
      const off = 'Tracing is off. Add "tracing: {}" to the settings to turn it on.';
      return show(list, tag('p.empty', traces ? 'No request has been traced yet.' : off));
    }
    if (this.#listed.length > 0 && list.matches(':hover, :has(:focus-visible)')) return;
    this.#listed = traces;
    if (this.#chosen === null) void this.#choose(traces[0].span);
    else this.#drawList();
  }

  #drawList() {
    const rows = this.#listed.map(({ span, name, cluster, time, duration: took, status, failed }) =>
      element(
        'button.trace',
        { type: 'button', 'data-span': span, 'aria-pressed': span === this.#chosen },
        tag('span.quiet', timeOfDay(time)),
        tag('span.name', name, cluster && tag('span.quiet', ` → ${cluster}`)),
        tag(`span.pill.${toneOf(status, failed)}`, status || (failed ? 'error' : 'ok')),
        tag('span', duration(took)),
      ),
    );
    show(byId('trace-list'), ...rows);
  }

  /** @param {string} span */
  async #choose(span) {
    this.#chosen = span;
    this.#drawList();
    let rows;
    try {
      /** @type {Trace} */
      const trace = await call(`page/trace?${new URLSearchParams({ span })}`);
      const heading = tag(
        'p.quiet',
        `${timeOfDay(trace.spans[0].start)} · trace `,
        tag('code', trace.id),
      );
      rows = [heading, ...trace.spans.map((each) => spanRow(each, trace))];
    } catch (error) {
      rows = [tag('p.empty', reasonOf(error))];
    }
    if (this.#chosen === span) byId('waterfall').replaceChildren(...rows);
  }
}

/** @param {string} status @param {boolean} failed */
function toneOf(status, failed) {
  if (failed) return 'bad';
  return status.startsWith('4') ? 'warn' : 'good';
}
