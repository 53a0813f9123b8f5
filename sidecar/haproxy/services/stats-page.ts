// The stats page as HTML. It has no script, and loads nothing.
import { createHash } from 'node:crypto';
import { readManifest } from '../../base/manifest.js';
import type { StatsOptions } from '../../rules/features/stats-options.js';
import type { CliSession } from '../cli/command.js';
import { uptimeParts } from '../cli/info.js';
import { COLUMNS } from '../cli/stat-columns.js';
import { fieldsOf, proxyOf, type Row } from '../cli/stat.js';
import { ACTIONS, RESULTS } from './stats-actions.js';
import { STYLE } from './stats-style.js';
import { linkTo, type Flag, type View } from './stats-view.js';

const POLICY = [
  "default-src 'none'",
  `style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'`,
  "form-action 'self'",
  "frame-ancestors 'none'",
  "base-uri 'none'",
];

export const PAGE_FIELDS = [
  ...['content-type', 'text/html; charset=utf-8'],
  ...['content-security-policy', POLICY.join('; ')],
  ...['referrer-policy', 'same-origin'],
];

/** The titles of the columns of `show stat` that each table has. */
const LISTENER_TITLES = {
  scur: 'Open',
  smax: 'Peak',
  slim: 'Limit',
  conn_tot: 'Connections',
  req_rate: 'Requests/s',
  req_tot: 'Requests',
  hrsp_2xx: '2xx',
  hrsp_3xx: '3xx',
  hrsp_4xx: '4xx',
  hrsp_5xx: '5xx',
  dreq: 'Denied',
  ereq: 'Bad',
  bin: 'In',
  bout: 'Out',
};
const CLUSTER_TITLES = {
  check_status: 'Check',
  lastchg: 'Since',
  weight: 'Weight',
  scur: 'Active',
  slim: 'Limit',
  qcur: 'Queued',
  rate: 'Streams/s',
  stot: 'Streams',
  hrsp_4xx: '4xx',
  hrsp_5xx: '5xx',
  econ: 'Unreached',
  eresp: 'Broken',
  rtime: 'Response',
  bin: 'In',
  bout: 'Out',
};
const TONES: readonly (readonly [RegExp, string])[] = [
  [/^(UP|OPEN)$/, 'good'],
  [/^DOWN/, 'bad'],
  [/^(no check|MAINT)/, 'idle'],
];

type Values = Record<string, string | number | undefined>;

function escape(text: string | number | undefined): string {
  return String(text ?? '').replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

function scaled(value: number, units: Record<string, number>): string {
  const all = Object.entries(units);
  const [unit, size] = all.findLast(([, least]) => value >= least) ?? all[0];
  return `${Number((value / size).toFixed(1))} ${unit}`;
}

function shown(name: string, value: Values[string]): string {
  if (typeof value !== 'number') return escape(value);
  if (name === 'bin' || name === 'bout')
    return scaled(value, { B: 1, kB: 1e3, MB: 1e6, GB: 1e9, TB: 1e12 });
  if (name === 'lastchg') return scaled(value, { s: 1, min: 60, h: 3600, d: 86_400 });
  return name === 'rtime' ? scaled(value, { ms: 1, s: 1000 }) : value.toLocaleString('en');
}

function cell(name: string, values: Values): string {
  const found = name === 'check_status' ? values.last_chk || values.check_desc : undefined;
  const title = found ? ` title="${escape(found)}"` : '';
  return `<td${title}${values[name] === 0 ? ' class="zero"' : ''}>${shown(name, values[name])}</td>`;
}

function isListener({ kind }: Row): boolean {
  return kind === 'F' || kind === 'L';
}

function legendOf({ kind }: Row, values: Values): string {
  const id = kind === 'S' ? values.sid : values.iid;
  const parts = kind === 'S' ? [values.addr] : [values.mode, values.algo];
  return [...parts, id && `id ${id}`, values.cookie && `cookie ${values.cookie}`]
    .filter(Boolean)
    .join(' · ');
}

function tableRow(row: Row, session: CliSession, { admin, legends }: StatsOptions): string {
  const values: Values = Object.fromEntries(
    fieldsOf(row, session).map(({ name, value }) => [name, value]),
  );
  const name = row.kind === 'B' ? 'All servers' : escape(row.owner.name);
  const label =
    admin && row.kind === 'S'
      ? `<label><input type="checkbox" name="s" value="${name}">${name}</label>`
      : name;
  const notes = [
    row.kind === 'S' && values.bck ? 'backup' : '',
    legends ? legendOf(row, values) : '',
  ];
  const tone = TONES.find(([pattern]) => pattern.test(String(values.status)))?.[1] ?? 'warn';
  const cells = Object.keys(isListener(row) ? LISTENER_TITLES : CLUSTER_TITLES).map((column) =>
    cell(column, values),
  );
  return `<tr${row.kind === 'B' ? ' class="total"' : ''}>
<th scope="row">${label}<small>${escape(notes.filter(Boolean).join(' · '))}</small></th>
<td><span class="state ${tone}">${escape(values.status)}</span></td>${cells.join('')}</tr>`;
}

function tableStart(first: string, titles: Record<string, string>): string {
  const cells = Object.entries(titles).map(
    ([name, title]) => `<th title="${escape(`${name}: ${COLUMNS[name]?.about}`)}">${title}</th>`,
  );
  return `<table><thead><tr><th>${first}</th><th>Status</th>${cells.join('')}</tr></thead><tbody>`;
}

function hidden(name: string, value = ''): string {
  return `<input type="hidden" name="${escape(name)}" value="${escape(value)}">`;
}

function actions(cluster: string): string {
  const choices = [...ACTIONS].map(([value, { label }]) =>
    label ? `<option value="${value}">${label}</option>` : '',
  );
  return `<p class="actions">${hidden('b', cluster)}<select name="action" aria-label="Action" required>
<option value="">With the ticked servers…</option>${choices.join('')}</select> <button>Apply</button></p>`;
}

function navigation(view: View, { refresh }: StatsOptions): string {
  const link = (target: string, text: string): string => `<a href="${escape(target)}">${text}</a>`;
  const toggle = (flag: Flag, set: string, unset: string): string => {
    const isSet = view.flags.includes(flag);
    const flags = isSet ? view.flags.filter((one) => one !== flag) : [...view.flags, flag];
    return link(linkTo({ ...view, flags }), isSet ? unset : set);
  };
  // A form replaces the query, so one that is part of the prefix must come back as fields.
  const [path, query] = view.prefix.split('?');
  const kept = [...new URLSearchParams(query)].map(([name, value]) => hidden(name, value));
  return `<nav><form action="${escape(path)}">${kept.join('')}${view.flags.map((flag) => hidden(flag)).join('')}
<input type="search" name="scope" value="${escape(view.search)}" placeholder="Filter by name" aria-label="Filter by name"></form>
${toggle('up', 'Hide servers that are down', 'Show all servers')}
${refresh > 0 ? toggle('norefresh', 'Stop refreshing', `Refresh every ${refresh} s`) : ''}
${link(linkTo(view, 'csv'), 'CSV')} ${link(linkTo(view, 'json'), 'JSON')}</nav>`;
}

function top({ engine, host }: CliSession, options: StatsOptions, view: View): string {
  const node = options.node === '' ? host.nodeId : options.node;
  const title = `Statistics${node ? ` of ${escape(node)}` : ''}`;
  const [days, hours, minutes] = uptimeParts(1);
  const facts = [
    options.version ? `Pillion ${readManifest().version}` : 'Pillion',
    `running for ${days} d ${hours} h ${minutes} min`,
    `open connections: ${engine.shared.connections}`,
  ];
  const result = Object.entries(RESULTS).find(([code]) => code === view.result);
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title><style>${STYLE}</style></head><body>
<header><h1>${title}</h1><p>${escape(options.description)}</p><p>${facts.join(' · ')}</p></header>
${navigation(view, options)}
${result ? `<p role="status" class="result ${result[0] === 'DONE' ? 'good' : 'warn'}">${result[1]}</p>` : ''}`;
}

export function* page(
  rows: readonly Row[],
  session: CliSession,
  options: StatsOptions,
  view: View,
): Generator<string> {
  yield top(session, options, view);
  if (rows.length === 0) yield '<section>No listener or cluster matches.</section>';
  const listeners = rows.filter(isListener);
  if (listeners.length > 0) {
    yield `<section><h2>Listeners</h2>${tableStart('Listener', LISTENER_TITLES)}`;
    for (const row of listeners) yield tableRow(row, session, options);
    yield '</tbody></table></section>';
  }
  // A cluster's own row follows those of its servers.
  let servers = 0;
  for (const row of rows) {
    if (row.kind === 'F' || row.kind === 'L') continue;
    const { name } = proxyOf(row);
    if (servers === 0) {
      yield `<section><h2>${escape(name)} <small>cluster</small></h2>`;
      yield `<form method="post" action="${escape(linkTo(view))}">${tableStart('Server', CLUSTER_TITLES)}`;
    }
    yield tableRow(row, session, options);
    if (row.kind === 'B')
      yield `</tbody></table>${options.admin && servers > 0 ? actions(name) : ''}</form></section>`;
    servers = row.kind === 'B' ? 0 : servers + 1;
  }
  yield '</body></html>';
}
