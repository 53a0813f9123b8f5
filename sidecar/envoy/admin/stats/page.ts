// The page at /stats.
import { jsonPage, type Page } from '../../../admin/port/page.js';
import type { Call } from '../../../admin/port/routes.js';
import { choiceOf, filterOf } from '../query.js';
import type { StandIn } from '../stand-in.js';
import { serverStats } from './server.js';

export function statsPage(standIn: StandIn, { sidecar, query }: Call): Page {
  const format = choiceOf(query, 'format', ['text', 'json']);
  const matches = filterOf(query, 'filter');
  const stats = [...serverStats(standIn, sidecar)].filter(({ name }) => matches(name));
  if (format === 'json')
    return jsonPage({ stats: stats.map(({ name, value }) => ({ name, value })) }, 0);
  return { body: stats.map(({ name, value }) => `${name}: ${value}\n`).join('') };
}
