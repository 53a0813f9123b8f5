// The lines of a state log, worded as HAProxy's are, since alerts match on them.
import type { Server } from '../server.js';
import { CHECK_STATUSES, type CheckView } from './health.js';

/** How many usable servers of each kind a cluster has. */
export interface Census {
  active: number;
  backup: number;
}

export function fullNameOf({ cluster, name }: Server): string {
  return `${cluster.name}/${name}`;
}

export function reasonOf({ status, code, description, duration }: CheckView): string {
  const parts: string[] = [CHECK_STATUSES[status].text];
  if (code !== 0) parts.push(`code: ${code}`);
  if (description !== '') parts.push(`info: ${JSON.stringify(description)}`);
  if (duration >= 0) parts.push(`check duration: ${duration}ms`);
  return parts.join(', ');
}

export function logCheck(server: Server, kind: 'Health' | 'Agent', check: CheckView): void {
  const log = server.cluster.settings.checking?.log;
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
  log.write(
    server,
    'notice',
    `${subject} ${outcome}, reason: ${reasonOf(check)}, status: ${standing}.`,
  );
}

function changeOf({ status, health }: Server, before: Server['status'], reason: string): string {
  if (status === 'maint') return 'is going DOWN for maintenance';
  if (before === 'maint')
    return `is ${{ ready: 'UP/READY', drain: 'UP/DRAIN', down: 'DOWN/READY' }[status]} (leaving forced maintenance)`;
  if (status === 'drain')
    return health?.stopping ? `is stopping, reason: ${reason}` : 'enters drain state';
  if (status === 'ready' && before === 'drain') return 'is UP (leaving forced drain)';
  return `is ${status === 'down' ? 'DOWN' : 'UP'}, reason: ${reason}`;
}

export function logChange(
  server: Server,
  before: Server['status'],
  reason: string,
  { active, backup }: Census,
): void {
  const { cluster, status, settings } = server;
  const { log, alerts } = cluster.settings.checking ?? {};
  if (log === undefined && alerts === undefined) return;
  const report = (level: 'emerg' | 'alert' | 'notice', text: string): void => {
    log?.write(server, level, text);
    alerts?.write(server, level, text);
  };
  const queued = server.queue?.size ?? 0;
  const load =
    status === 'ready'
      ? `online. 0 sessions requeued, ${cluster.queue?.length ?? 0} total in queue`
      : `left. ${server.active} sessions active, ${queued} requeued, 0 remaining in queue`;
  const subject = `${settings.backup ? 'Backup ' : ''}Server ${fullNameOf(server)}`;
  const isLoss = status === 'maint' || (status === 'down' && before !== 'maint');
  const counts =
    before === 'maint' ? '' : ` ${active} active and ${backup} backup servers ${load}.`;
  report(isLoss ? 'alert' : 'notice', `${subject} ${changeOf(server, before, reason)}.${counts}`);
  if (before === 'ready' && active + backup === 0)
    report('emerg', `backend ${cluster.name} has no server available!`);
}
