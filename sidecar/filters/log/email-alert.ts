// Mails what a cluster reports of its servers' states.
import { hostname as ownHostname } from 'node:os';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { formatAddress, parseAddress, type Address } from '../../net/address.js';
import { LOG_LEVELS } from '../../rules/sample.js';
import type { Shared } from '../../stream/listener.js';
import { loadMailLibrary, Mailer, type Mail } from '../../telemetry/mailer.js';
import type { StateLog } from '../../upstream/checks/settings.js';
import type { Server } from '../../upstream/server.js';
import { mailSendersOf } from './mail-senders.js';

const MAX_MAILERS = 16;
const MAX_RECIPIENTS = 100;
const MAX_SUBJECT = 200;
const MAX_TIMEOUT = 600_000;

function checkMailbox(field: FieldPath, text: string | undefined): string {
  if (text === undefined) throw new FieldError(field, 'is required');
  if (/^[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[a-z\d.-]{1,253}$/i.test(text)) return text;
  throw new FieldError(field, `${JSON.stringify(text)} is not a bare address, as ops@example.com`);
}

function mailerAddress(text: string): Address {
  const address = parseAddress(text);
  if (address.port === 0) throw new Error('must be a host and a port');
  return address;
}

export class EmailAlerter implements Pick<StateLog, 'write'> {
  private readonly mailers: Address[];
  private readonly level: number;
  private readonly envelope: Pick<Mail, 'from' | 'to' | 'hostname' | 'timeout'>;

  constructor(given: spec.EmailAlert) {
    const { mailers = [], to = [], level = 'alert', hostname, timeout = 10_000 } = given;
    if (mailers.length === 0 || mailers.length > MAX_MAILERS)
      throw new FieldError(['mailers'], `give from 1 to ${MAX_MAILERS}`);
    if (to.length === 0 || to.length > MAX_RECIPIENTS)
      throw new FieldError(['to'], `give from 1 to ${MAX_RECIPIENTS} addresses`);
    if (!LOG_LEVELS.includes(level))
      throw new FieldError(['level'], `must be one of ${LOG_LEVELS.join(', ')}`);
    if (hostname !== undefined && !/^[\w.:[\]-]{1,253}$/.test(hostname))
      throw new FieldError(['hostname'], `${JSON.stringify(hostname)} is not a host name`);
    if (!(timeout > 0 && timeout <= MAX_TIMEOUT))
      throw new FieldError(['timeout'], 'must be above zero, and at most 10 min');
    this.mailers = mailers.map((text, at) => within(['mailers', at], () => mailerAddress(text)));
    this.level = LOG_LEVELS.indexOf(level);
    this.envelope = {
      from: checkMailbox(['from'], given.from),
      to: to.map((text, at) => checkMailbox(['to', at], text)),
      hostname: hostname ?? ownHostname(),
      timeout,
    };
    loadMailLibrary();
  }

  write({ cluster }: Server, level: string, text: string): void {
    if (LOG_LEVELS.indexOf(level) > this.level) return;
    if (mailSendersOf(cluster.host as Shared).size > 0) return;
    // A check's reason may quote what a server has said.
    const line = text.replace(/\p{Cc}/gu, ' ');
    const subject = `[Pillion Alert] ${line}`.slice(0, MAX_SUBJECT);
    const mail = { ...this.envelope, subject, text: `${line}\n`, date: new Date() };
    for (const address of this.mailers) {
      (cluster.host as Shared)
        .part(`mailer ${formatAddress(address)}`, () => new Mailer(address, cluster.driver))
        .send(mail);
    }
  }
}
