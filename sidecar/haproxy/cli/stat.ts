// The CLI's `show stat` and `clear counters`.
import { Counters } from '../../base/counters.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import type { Engine } from '../../runtime/engine.js';
import type { Listener } from '../../stream/listener.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { takeOptions } from '../config/values.js';
import { bindsOf, type BindView } from './binds.js';
import type { Column } from './columns.js';
import {
  endOf,
  needLevel,
  permits,
  plain,
  type CliSession,
  type Commands,
  type Output,
} from './command.js';
import { jsonList, jsonOf, jsonSchema, typedLine, type Field, type Value } from './fields.js';
import { proxyFilter } from './names.js';
import { COLUMN_NAMES, COLUMNS } from './stat-columns.js';

/** The rows of those that always have counters. */
export type MainRow =
  { kind: 'F'; owner: Listener } | { kind: 'B'; owner: Cluster } | { kind: 'S'; owner: Server };

export type Row = MainRow | { kind: 'L'; owner: BindView };

const KINDS = {
  L: { bit: 8, name: 'Listener' },
  F: { bit: 1, name: 'Frontend' },
  B: { bit: 2, name: 'Backend' },
  S: { bit: 4, name: 'Server' },
};

/** Totals, rates and ages. */
const PERSISTENT_FORMS = /^(MCP:u64|MRP|MAP)/;

export function proxyOf({ kind, owner }: Row): Listener | Cluster {
  if (kind === 'L') return owner.listener;
  return kind === 'S' ? owner.cluster : owner;
}

/** By id, which is the order of a haproxy.cfg. A backend comes after its servers. */
export function rowsOf({ listeners, clusters }: Engine): MainRow[] {
  const rows: MainRow[] = [...listeners.serving.values()].map(({ listener }) => ({
    kind: 'F',
    owner: listener,
  }));
  for (const cluster of clusters.running.values()) {
    if (cluster.settings.state === 'disabled') continue;
    for (const server of cluster.servers.values()) rows.push({ kind: 'S', owner: server });
    rows.push({ kind: 'B', owner: cluster });
  }
  return rows.sort((a, b) => proxyOf(a).settings.id - proxyOf(b).settings.id);
}

/** With a row for each counted bind, after its frontend's. */
export function allRowsOf(engine: Engine): Row[] {
  return rowsOf(engine).flatMap((row): Row[] => {
    const binds = row.kind === 'F' ? bindsOf(engine, row.owner) : [];
    const counted = binds.filter(({ counters }) => counters !== null);
    return [row, ...counted.map((owner): Row => ({ kind: 'L', owner }))];
  });
}

export function read(
  column: Column,
  { kind, owner }: Row,
  counters: Counters,
  session: CliSession,
): Value {
  const { now } = session.engine.clock;
  if (kind === 'F') return column.F?.(counters, owner, now, session);
  if (kind === 'L') return column.L?.(counters, owner, now, session);
  if (kind === 'B') return column.B?.(counters, owner, now, session);
  return column.S?.(counters, owner, now, session);
}

export function fieldsOf(row: Row, session: CliSession): Field[] {
  const counters = row.owner.counters?.sinceCleared() ?? new Counters();
  const fields: Field[] = [];
  for (const [position, name] of COLUMN_NAMES.entries()) {
    const column = COLUMNS[name];
    if (column === undefined || !permits(session, column.level ?? 'user')) continue;
    const value = read(column, row, counters, session);
    if (value === undefined) continue;
    const { form, about } = column;
    fields.push({ position, name, form, about, value, persistent: PERSISTENT_FORMS.test(form) });
  }
  return fields;
}

/** Text is quoted where it must be, and is never something that a spreadsheet would run. */
function cell(value: string | number): string {
  if (typeof value === 'number') return String(value);
  const text = value.replace(/^[=+@-]/, "'$&");
  return /[",]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function* asCsv(rows: Row[], session: CliSession): Generator<string> {
  yield `# ${COLUMN_NAMES.join(',')},`;
  for (const row of rows) {
    const cells = COLUMN_NAMES.map((name): string => (name === '-' ? name : ''));
    for (const { position, value } of fieldsOf(row, session)) cells[position] = cell(value);
    yield `${cells.join(',')},`;
  }
}

function idOf({ kind, owner }: Row): number {
  if (kind === 'L') return owner.settings.id;
  return kind === 'S' ? owner.id : 0;
}

function idsOf(row: Row): { proxyId: number; id: number } {
  return { proxyId: proxyOf(row).settings.id, id: idOf(row) };
}

function* asTyped(rows: Row[], session: CliSession, described: boolean): Generator<string> {
  for (const row of rows) {
    const { proxyId, id } = idsOf(row);
    for (const field of fieldsOf(row, session))
      yield `${row.kind}.${proxyId}.${id}.${typedLine(field, described)}`;
  }
}

function* asObjects(rows: Row[], session: CliSession): Generator<object[]> {
  for (const row of rows) {
    const owner = { objType: KINDS[row.kind].name, ...idsOf(row) };
    yield fieldsOf(row, session).map((field) => ({ ...owner, ...jsonOf(field) }));
  }
}

export function formatRows(
  rows: Row[],
  session: CliSession,
  format: string,
  described = false,
): Iterable<Output> {
  if (format === 'json') return jsonList(asObjects(rows, session));
  return format === 'typed' ? asTyped(rows, session, described) : asCsv(rows, session);
}

/** "PROXY TYPES SERVER", if the words start with that. */
function takeSelection(words: Words, engine: Engine): (row: Row) => boolean {
  if (!/^-?\d+$/.test(words.rest()[1] ?? '')) return () => true;
  const wanted = proxyFilter(engine, words.take('the proxy'));
  const types = parseBounded(words.take('the types'), -1, 15);
  const id = parseBounded(words.take("the server's id"), -1, 2 ** 31 - 1);
  return (row) =>
    wanted(proxyOf(row)) &&
    (types & KINDS[row.kind].bit) !== 0 &&
    (row.kind === 'F' || row.kind === 'B' || id === -1 || idOf(row) === id);
}

function showStat(words: Words, session: CliSession): Iterable<Output> {
  if (words.accept('domain') && !words.accept('proxy'))
    throw new Error('Invalid statistics domain.');
  const tests = [takeSelection(words, session.engine)];
  const servers = (test: (server: Server) => boolean): unknown =>
    tests.push((row) => row.kind !== 'S' || test(row.owner));
  const output = { format: 'csv', described: false };
  takeOptions(words, {
    typed: () => (output.format = 'typed'),
    json: () => (output.format = 'json'),
    desc: () => (output.described = true),
    up: () => servers(({ up }) => up),
    'no-maint': () => servers(({ state }) => state !== 'maint'),
  });
  const rows = allRowsOf(session.engine).filter((row) => tests.every((test) => test(row)));
  return formatRows(rows, session, output.format, output.described);
}

export const statCommands: Commands = {
  'show stat': {
    usage: '[PROXY TYPES SERVER] [typed|json] [desc] [up|no-maint]',
    summary: 'counters of frontends, backends and servers',
    level: 'user',
    run: showStat,
  },
  'show schema json': plain('user', 'the schema of "show info json" and "show stat json"', () => [
    JSON.stringify(jsonSchema()),
  ]),
  'clear counters': {
    usage: '[all]',
    summary: 'resets the maxima of "show stat", or its totals too',
    level: 'operator',
    run(words, session) {
      const everything = words.accept('all');
      endOf(words);
      if (everything) needLevel(session, 'admin');
      for (const { owner } of allRowsOf(session.engine)) {
        owner.counters?.clearMaxima();
        if (everything) owner.counters?.clearTotals();
      }
      return [];
    },
  },
};
