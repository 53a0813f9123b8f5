// Puts one question to all the nameservers of a resolver, until one has records or the attempts run out.
import type { Answer, DecodedPacket } from 'dns-packet';
import { Timer, type Clock } from '../../base/clock.js';
import { Rcode, rcodeOf, type Cancel, type Nameserver, type Question } from './nameserver.js';
import { canonical, type DnsFailure, type ResolverSettings } from './settings.js';

export const MAX_ALIASES = 8;
/** For this long after it was silent, a nameserver is not waited for once another has said no. */
const DISTRUST = 10_000;

export type Response =
  | { readonly status: 'valid'; readonly records: Answer[]; readonly additionals: Answer[] }
  /** The nameserver has not followed the CNAME chain to its end. */
  | { readonly status: 'alias'; readonly name: string }
  | { readonly status: DnsFailure };

export function recordsOf(records: readonly Answer[], name: string, type: string): Answer[] {
  return records.filter(
    (one) =>
      one.type === type && 'class' in one && one.class === 'IN' && canonical(one.name) === name,
  );
}

/** Takes only the records of the name that was asked for, or of the one that it is an alias of. */
function interpret(reply: DecodedPacket, question: Question, { counters }: Nameserver): Response {
  const rcode = rcodeOf(reply);
  if (rcode !== Rcode.NoError) {
    const status =
      rcode === Rcode.NoSuchName ? 'nx' : rcode === Rcode.Refused ? 'refused' : 'other';
    counters[status]++;
    return { status };
  }
  const { answers = [], additionals = [] } = reply;
  let { name } = question;
  for (let aliases = 0; aliases <= MAX_ALIASES; aliases++) {
    const records = recordsOf(answers, name, question.type);
    if (records.length > 0) {
      counters.valid++;
      return { status: 'valid', records, additionals };
    }
    const [alias] = recordsOf(answers, name, 'CNAME');
    if (alias?.type !== 'CNAME') {
      if (aliases > 0) return { status: 'alias', name };
      counters.any_err++;
      return { status: 'nx' };
    }
    if (aliases === 0) counters.cname++;
    name = canonical(alias.data);
  }
  counters.cname_error++;
  return { status: 'other' };
}

export class Query {
  private readonly timer: Timer;
  /** Those of earlier attempts stay open, so that a slow answer still counts. */
  private readonly exchanges: Cancel[] = [];
  private waiting = new Set<Nameserver>();
  private attempts = 0;
  private failure: DnsFailure = 'timeout';

  constructor(
    private readonly question: Question,
    private readonly nameservers: readonly Nameserver[],
    private readonly settings: ResolverSettings,
    private readonly clock: Clock,
    private readonly onEnd: (response: Response) => void,
  ) {
    this.timer = new Timer(clock, this);
  }

  attempt(): void {
    const { question, settings } = this;
    if (this.failure === 'nx' || this.attempts++ === settings.attempts)
      return this.end({ status: this.failure });
    this.clock.tick();
    this.timer.start(settings.attemptTimeout);
    this.waiting = new Set(this.nameservers);
    for (const nameserver of this.nameservers) {
      const onReply = (reply: DecodedPacket | null): void => this.onReply(nameserver, reply);
      this.exchanges.push(nameserver.ask(question, settings.maxPayload, onReply));
    }
  }

  onTimer(): void {
    for (const nameserver of this.waiting) {
      nameserver.counters.timeout++;
      nameserver.silentAt = this.clock.now;
    }
    this.attempt();
  }

  end(response: Response): void {
    this.timer.cancel();
    for (const cancel of this.exchanges) cancel();
    this.onEnd(response);
  }

  private onReply(nameserver: Nameserver, reply: DecodedPacket | null): void {
    const now = this.clock.tick();
    const response: Response =
      reply === null ? { status: 'other' } : interpret(reply, this.question, nameserver);
    if (reply !== null) nameserver.silentAt = -Infinity;
    if (response.status === 'valid' || response.status === 'alias') return this.end(response);
    if (this.failure !== 'nx') this.failure = response.status;
    this.waiting.delete(nameserver);
    // A slower nameserver may know the name that this one does not.
    const isAwaited = ({ silentAt }: Nameserver): boolean =>
      this.failure !== 'nx' || now - silentAt > DISTRUST;
    if (![...this.waiting].some(isAwaited)) this.attempt();
  }
}
