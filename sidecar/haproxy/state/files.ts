// Restores servers from the files that `load-server-state-from-file` names.
import { isIP } from 'node:net';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { readText } from '../../base/text.js';
import type * as spec from '../../model/generated/types.js';
import { formatAddress, ipEndpoint } from '../../net/address.js';
import { parseBounded } from '../../rules/sample.js';
import type { Engine } from '../../runtime/engine.js';
import { Restorer, type Edits, type ServerMemory } from '../../state/server-restorer.js';
import { CHECK_STATUSES, type CheckStatus } from '../../upstream/checks/health.js';
import type { Server } from '../../upstream/server.js';
import { Admin, CheckState, Operation } from './format.js';

/** Releases have added columns at the end. */
const MIN_COLUMNS = 19;
const MAX_REPORTED = 10;

interface Row {
  readonly ip: string | undefined;
  readonly operation: Operation;
  readonly admin: number;
  readonly weight: number;
  readonly initialWeight: number;
  readonly status: CheckStatus | undefined;
  readonly position: number;
  readonly checkState: number;
  /** The name that it follows: its SRV record's, or else its host's. */
  readonly fqdn: string;
  readonly port: number;
}

function parseRow(cells: readonly string[]): Row {
  if (cells.length < MIN_COLUMNS)
    throw new Error(`it has ${cells.length} columns, and needs ${MIN_COLUMNS}`);
  const number = (index: number, most: number): number => parseBounded(cells[index], 0, most);
  if (cells[4] !== '-' && isIP(cells[4]) === 0) throw new Error('srv_addr is no IP address');
  const status = number(10, 255);
  return {
    ip: cells[4] === '-' ? undefined : cells[4],
    operation: number(5, Operation.Stopping),
    admin: number(6, 255),
    weight: number(7, 65_535),
    initialWeight: number(8, 65_535),
    status: (Object.keys(CHECK_STATUSES) as CheckStatus[]).find(
      (name) => CHECK_STATUSES[name].number === status,
    ),
    position: number(12, 2 ** 31 - 1),
    checkState: number(13, 65_535),
    fqdn: (cells[19] ?? '-') === '-' ? cells[17] : cells[19],
    port: number(18, 65_535),
  };
}

async function readRows(file: string, diagnostics: Diagnostics): Promise<Map<string, Row>> {
  const rows = new Map<string, Row>();
  let faults = 0;
  try {
    const lines = (await readText(file)).split('\n');
    if (lines[0].trim() !== '1') throw new Error('its first line must be the version, 1');
    for (const [index, line] of lines.entries()) {
      const cells = line.trim().split(/\s+/);
      if (index === 0 || cells[0] === '' || cells[0].startsWith('#')) continue;
      try {
        rows.set(`${cells[1]}/${cells[3]}`, parseRow(cells));
      } catch (error) {
        if (faults++ < MAX_REPORTED)
          diagnostics.warn('state', `${file}:${index + 1} is passed over: ${messageOf(error)}`);
      }
    }
  } catch (error) {
    diagnostics.warn('state', `${file} is passed over: ${messageOf(error)}`);
  }
  return rows;
}

/** A `disabled` that has been added or removed since the file was made has the last word. */
function stateOf({ admin }: Row, { state = 'ready' }: spec.Server): spec.ServerState {
  if (Boolean(admin & Admin.ConfiguredMaint) !== (state === 'maint')) return state;
  if (admin & Admin.Maint) return 'maint';
  return admin & Admin.Drain ? 'drain' : 'ready';
}

function recall(row: Row, configured: spec.Server, { settings, health }: Server): ServerMemory {
  const edits: Edits = {};
  const state = stateOf(row, configured);
  if (state !== settings.state) edits.state = state;

  const reweighted = row.initialWeight === settings.weight && row.weight !== settings.weight;
  // An agent's percentages are of the configured weight, so its work must not become that weight.
  const byAgent = reweighted && health?.agent?.enabled && settings.weight > 0;
  if (reweighted && !byAgent) edits.weight = row.weight;

  const { address, fixedAddress } = settings;
  const saved = row.ip && row.port !== 0 ? formatAddress(ipEndpoint(row.ip, row.port)) : undefined;
  const literal = fixedAddress && address.family.startsWith('ipv');
  if (saved && literal && row.fqdn === '-' && saved !== formatAddress(address))
    edits.address = saved;

  // In maintenance a server is stopped, whatever its health.
  const judged = (row.admin & (Admin.Maint | Admin.TrackedMaint | Admin.Unresolved)) === 0;
  const up = row.operation !== Operation.Stopped;
  const checked = (row.checkState & CheckState.Enabled) !== 0;
  const passing = row.position >= (health?.check?.rise ?? 0);
  const { status, position } = row;
  const stopping = row.operation === Operation.Stopping;
  return {
    edits: Object.keys(edits).length > 0 ? edits : undefined,
    health: judged && checked ? { up: up || passing, status, position, stopping } : undefined,
    agent: {
      down: judged && !up && (!checked || passing),
      weight: byAgent ? row.weight / settings.weight : undefined,
    },
    resolved: address.family === 'name' && address.host === row.fqdn ? saved : undefined,
  };
}

/** Before the engine has any server. `files` has the file of each backend that loads one. */
export async function loadStateFiles(
  engine: Engine,
  files: ReadonlyMap<string, string>,
): Promise<Restorer<Row>> {
  const wanted = new Map<string, Row>();
  for (const file of new Set(files.values()))
    for (const [name, row] of await readRows(file, engine.diagnostics))
      if (files.get(name.split('/')[0]) === file) wanted.set(name, row);
  return new Restorer(engine, wanted, recall);
}
