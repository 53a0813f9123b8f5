// Sends the explain form, and lays the answer out step by step.
/** @import { Explanation, Step } from '../../explain/report.js' */
import { call, reasonOf } from './api.js';
import { byId, facts, show, table, tag } from './dom.js';

/** @type {Record<string, string>} */
const TONES = {
  matched: 'good',
  passed: 'good',
  forwarded: 'good',
  answered: 'warn',
  closed: 'bad',
};

/** @param {Step} step */
function stepRow({ result, text, label, place, reasons, changes }) {
  return tag(
    'li',
    tag(`span.pill.${TONES[result] ?? 'idle'}`, result),
    tag(
      'div',
      tag('code', text),
      tag('p.quiet', place ? `${label} · ${place}` : label),
      ...reasons.map((reason) => tag('p', reason)),
      ...changes.map((change) => tag('p.change', change)),
    ),
  );
}

/** @param {Explanation} explanation */
function layOut({ outcome, summary, steps, request, responseHeaders, servers, cluster }) {
  const rows = servers.map(({ name, address, status, weight }) => [
    name,
    address,
    status,
    String(weight),
  ]);
  return [
    tag(`p.alert.${TONES[outcome]}`, summary),
    tag(
      'div.pair',
      tag('ol.steps', ...steps.map(stepRow)),
      tag(
        'div',
        tag('h3', 'The request, in the end'),
        facts([[request.method, request.target], ...request.headers]),
        ...(responseHeaders ? [tag('h3', 'The response'), facts(responseHeaders)] : []),
        rows.length > 0 && table([`Servers of ${cluster}`, 'Address', 'Status', 'Weight'], rows),
      ),
    ),
  ];
}

export function startExplain() {
  const form = /** @type {HTMLFormElement} */ (byId('question'));
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    const { headers, ...fields } = Object.fromEntries(new FormData(form));
    const query = new URLSearchParams();
    for (const [name, value] of Object.entries(fields)) query.set(name, String(value).trim());
    for (const line of String(headers).split('\n'))
      if (line.trim()) query.append('header', line.trim());
    try {
      show(byId('explanation'), ...layOut(await call(`explain?${query}`)));
    } catch (error) {
      show(byId('explanation'), tag('p.alert.bad', reasonOf(error)));
    }
  });
}
