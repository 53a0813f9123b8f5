// The lines of a state log, worded as HAProxy's are, since alerts match on them.
import { Down, type Lookup, type Server } from '../server.js';
import type { LogLevel } from './settings.js';
import { CHECK_STATUSES, hasCode, type CheckView } from './health.js';

/** How many usable servers of each kind a cluster has. */
export interface Census {
  active: number;
  backup: number;
}

export function fullNameOf({ cluster, name }: Server): string {
  return `${cluster.name}/${name}`;
}

export function reasonOf({ status, code, description, duration }: CheckView): string {
  const parts: string[] = [`reason: ${CHECK_STATUSES[status].text}`];
  if (hasCode(status)) parts.push(`code: ${code}`);
  if (description !== '') parts.push(`info: ${JSON.stringify(description)}`);
  if (duration >= 0 && status !== 'HANA') parts.push(`check duration: ${duration}ms`);
  return parts.join(', ');
}

export function logCheck(server: Server, kind: 'Health' | 'Agent', check: CheckView): void {
  const { log, alerts } = server.cluster.settings.checking ?? {};
  if (!log?.checks) return;
  const { status, position, rise, fall } = check;
  const { result } = CHECK_STATUSES[status];
  const outcome =
    result === 'failed' ? 'failed' : `${result === 'conditional' ? 'conditionally ' : ''}succeeded`;
  const standing =
    position < rise
      ? `${position}/${rise} DOWN`
      : `${position - rise + 1}/${fall} ${server.weight > 0 ? 'UP' : 'DRAIN'}`;
  const subject = `${kind} check for ${server.settings.backup ? 'backup ' : ''}server ${fullNameOf(server)}`;
  const text = `${subject} ${outcome}, ${reasonOf(check)}, status: ${standing}.`;
  log.write(server, 'notice', text);
  alerts?.write(server, 'info', text);
}

function report(server: Server, level: LogLevel, text: string): void {
  const { log, alerts } = server.cluster.settings.checking ?? {};
  log?.write(server, level, text);
  alerts?.write(server, level, text);
}

/** What follows "is UP" or "is DOWN". A check's reason is not repeated if its own line has given it. */
function causeOf({ cluster }: Server, reason: string): string {
  if (reason.startsWith('via ')) return ` ${reason}`;
  const isRepeated = reason.startsWith('reason: ') && cluster.settings.checking?.log?.checks;
  return isRepeated || reason === '' ? '' : `, ${reason}`;
}

const LOOKUP_FAULTS: Partial<Record<Lookup['status'], string>> = {
  nx: 'DNS NX status',
  refused: 'DNS refused status',
  timeout: 'DNS timeout status',
};

function lookupFaultOf({ lookup, settings }: Server): string {
  const status = lookup?.status ?? 'other';
  if (status !== 'valid') return LOOKUP_FAULTS[status] ?? 'unspecified DNS error';
  return settings.dns?.name.startsWith('_') ? 'entry removed from SRV record' : 'No IP for server ';
}

/** DNS has given it another address. `before` is null if it had none. */
export function logMove(server: Server, before: string | null): void {
  const change = `IP changed from '${before ?? '(none)'}' to '${server.target.host}'`;
  const text = `${fullNameOf(server)}: ${change} by 'DNS cache'.`;
  server.cluster.settings.checking?.log?.write(server, 'notice', text);
}

/** It had no address, and has one again. */
export function logResolved(server: Server): void {
  const { lookup, settings, up } = server;
  const subject = `Server ${fullNameOf(server)}`;
  const name = lookup?.target ?? settings.dns?.name;
  report(
    server,
    'notice',
    `${subject} ('${name}') is ${up ? 'UP' : 'DOWN'}/READY (resolves again).`,
  );
  report(server, 'notice', `${subject} administratively READY thanks to valid DNS answer.`);
}

/** What has happened, and which count of servers follows it, if any. */
function changeOf(
  server: Server,
  before: Server['status'],
  reason: string,
): [text: string, count?: 'left' | 'online'] {
  const { status, health } = server;
  const via = reason.startsWith('via ') ? ` ${reason}` : '';
  const forced = via === '' ? 'forced ' : '';
  if (status === 'maint') {
    if (before === 'down') return [`was DOWN and now enters maintenance${via}`];
    return [`is going DOWN for maintenance${via}`, 'left'];
  }
  if (before === 'maint') {
    const word = { ready: 'UP/READY', drain: 'UP/DRAIN', down: 'DOWN/READY' }[status];
    return [`is ${word} (leaving ${forced}maintenance)`];
  }
  if (server.down & Down.Unresolved)
    return [`is going DOWN for maintenance (${lookupFaultOf(server)})`, 'left'];
  const cause = causeOf(server, reason);
  if (status === 'down') return [`is DOWN${cause}`, 'left'];
  if (health?.stopping) return [`is stopping${cause}`, 'online'];
  if (before === 'down') return [`is UP${cause}`, 'online'];
  if (status === 'drain') return [`enters drain state${via}`, 'online'];
  return [`is UP (leaving ${forced}drain)${via}`];
}

function describeLoad(server: Server, count: 'left' | 'online', census: Census): string {
  const { active, backup } = census;
  const onBackup = active === 0 && backup > 0 ? ' Running on backup.' : '';
  const load =
    count === 'online'
      ? `0 sessions requeued, ${server.cluster.queue?.length ?? 0} total in queue`
      : `${server.active} sessions active, ${server.queue?.size ?? 0} requeued, 0 remaining in queue`;
  return ` ${active} active and ${backup} backup servers ${count}.${onBackup} ${load}.`;
}

export function logChange(
  server: Server,
  before: Server['status'],
  reason: string,
  census: Census,
): void {
  const [change, count] = changeOf(server, before, reason);
  const subject = `${server.settings.backup ? 'Backup ' : ''}Server ${fullNameOf(server)}`;
  const load = count === undefined ? '' : describeLoad(server, count, census);
  const isLoss = count === 'left' && before === 'ready';
  report(server, isLoss ? 'alert' : 'notice', `${subject} ${change}.${load}`);
  if (before !== 'maint' || server.status !== 'drain') return;
  const mode = reason.startsWith('via ') ? `drain mode ${reason}` : 'forced drain mode';
  report(server, 'notice', `${subject} remains in ${mode}.`);
}

/** It was its cluster's last usable server. */
export function logOutage(server: Server): void {
  const { name, settings } = server.cluster;
  const noun = settings.checking?.log?.noun ?? 'backend';
  report(server, 'emerg', `${noun} ${name} has no server available!`);
}
