// The `stats` service: the stats page, and the same figures for programs.
import type { RequestHead } from '../../http/message.js';
import { parseStatsOptions, type StatsOptions } from '../../rules/features/stats-options.js';
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliHost, CliSession } from '../cli/command.js';
import { jsonSchema } from '../cli/fields.js';
import { allRowsOf, formatRows, proxyOf, type Row } from '../cli/stat.js';
import {
  plainAnswer,
  serviceOf,
  sessionOf,
  updatesApplied,
  type Answer,
  type Answerer,
} from './answers.js';
import { act, isFromAnotherOrigin } from './stats-actions.js';
import { PAGE_FIELDS, page } from './stats-page.js';
import { inScope, linkTo, viewOf, type View } from './stats-view.js';

function isShown(row: Row, options: StatsOptions, { search, flags }: View): boolean {
  const { name } = proxyOf(row);
  if (!inScope(options, name) || !name.toLowerCase().includes(search.toLowerCase())) return false;
  if (row.kind !== 'S') return true;
  if (flags.includes('up')) return row.owner.up;
  return !flags.includes('no-maint') || row.owner.state !== 'maint';
}

function report(session: CliSession, options: StatsOptions, view: View): Answer {
  const { format, flags } = view;
  const rows = allRowsOf(session.engine).filter((row) => isShown(row, options, view));
  const refresh =
    options.refresh > 0 && !flags.includes('norefresh') ? ['refresh', String(options.refresh)] : [];
  if (format === 'html')
    return {
      status: 200,
      fields: [...PAGE_FIELDS, ...refresh],
      body: page(rows, session, options, view),
    };
  const type = format.startsWith('json') ? 'application/json' : 'text/plain; charset=utf-8';
  return {
    status: 200,
    fields: ['content-type', type, ...refresh],
    body:
      format === 'json-schema' ? [JSON.stringify(jsonSchema())] : formatRows(rows, session, format),
  };
}

export function answerer(engine: Engine, host: CliHost): Answerer {
  return async (context, args, local) => {
    await updatesApplied(engine);
    const request = context.request as RequestHead;
    const options = parseStatsOptions(args, local);
    const view = viewOf(request, options);
    // An operator's columns are the addresses and cookies.
    if (request.method === 'GET' || request.method === 'HEAD')
      return report(sessionOf(engine, host, options.legends ? 'operator' : 'user'), options, view);
    if (request.method !== 'POST')
      return { status: 405, fields: ['allow', 'GET, HEAD, POST'], body: [] };
    if (isFromAnotherOrigin(request))
      return plainAnswer(403, 'A page of another origin cannot change servers.');
    const result = options.admin
      ? await act(context, sessionOf(engine, host, 'admin'), options)
      : 'DENY';
    return {
      status: 303,
      fields: ['content-type', 'text/plain', 'location', linkTo(view, `st=${result}`)],
      body: [],
    };
  };
}

export function create(engine: Engine, host: CliHost): Service {
  return serviceOf(answerer(engine, host));
}
