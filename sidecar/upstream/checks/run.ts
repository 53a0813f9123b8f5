// The interpreter of check scripts. Every probe but a command is a list of steps for it.
import { messageOf } from '../../base/diagnostics.js';
import type { UpstreamConnection } from '../../http/mux.js';
import type { Protocol } from '../../model/generated/types.js';
import { parseAddress, type Address } from '../../net/address.js';
import type { RuleContext } from '../../rules/context.js';
import { PLAIN, type Transport } from '../transport.js';
import { CheckConnection } from './connection.js';
import { CheckContext } from './context.js';
import { inHaproxyTerms } from './faults.js';
import { CHECK_STATUSES, type CheckStatus } from './health.js';
import type { Probe, Running, Trial, Verdict } from './settings.js';

/** The step is to be run again when its connection has news. */
export const WAIT = Symbol('wait');

export type Outcome = Verdict | typeof WAIT | undefined;

export interface Step {
  /** A verdict that fails ends the script. One that passes stands unless a later step gives another. */
  act(run: Run): Outcome;
  /** The status of a timeout here. */
  readonly late?: CheckStatus;
  /** Says where a timeout or a lost connection was, as in " at step 2 of tcp-check (send)". */
  readonly place?: string;
}

export interface ConnectTerms {
  /** It starts from the check's transport, and not from plain TCP. */
  usual?: boolean;
  http?: boolean;
  host?: string;
  port?: (run: Run) => number;
  tls?: boolean;
  sni?: string;
  /** The Host of the request that follows, which is the SNI if nothing else gives one. */
  authority?: (run: Run) => string;
  alpn?: readonly string[];
  protocol?: Protocol;
  proxyHeader?: boolean;
  socks4?: boolean;
  linger?: boolean;
}

const UNKNOWN_CLIENT = (): Buffer => Buffer.from('PROXY UNKNOWN\r\n');

export class Run implements Running {
  connection: CheckConnection | null = null;
  private index = 0;
  /** The step that made the present connection. */
  private connectedBy = -1;
  private verdict: Verdict = { status: 'L4OK' };
  private state: 'waiting' | 'acting' | 'over' = 'waiting';
  private knownContext: RuleContext | null = null;

  constructor(
    private readonly steps: readonly Step[],
    readonly trial: Trial,
  ) {}

  get context(): RuleContext {
    return (this.knownContext ??= new CheckContext(this) as unknown as RuleContext);
  }

  /** For the steps that come after a connect. */
  get open(): CheckConnection {
    return this.connection as CheckConnection;
  }

  readonly advance = (): void => {
    if (this.state !== 'waiting') return;
    this.state = 'acting';
    for (; this.index < this.steps.length; this.index++) {
      const outcome = this.act();
      if (outcome === WAIT) return void (this.state = 'waiting');
      this.verdict = outcome ?? this.verdict;
      if (this.verdict.final || CHECK_STATUSES[this.verdict.status].result === 'failed') break;
    }
    this.cancel();
    this.trial.onVerdict(this.verdict);
  };

  overdue(): Verdict {
    const stage = this.connection?.stage;
    if (stage === 'connecting') return this.placed({ status: 'L4TOUT' });
    const { late = 'L7TOUT' } = this.steps[this.index];
    return this.placed({ status: stage === 'handshake' ? 'L6TOUT' : late });
  }

  cancel(): void {
    this.state = 'over';
    this.connection?.close();
  }

  connect(terms: ConnectTerms): Outcome {
    if (this.connectedBy !== this.index) {
      const address = addressOf(this.trial, terms.host, terms.port?.(this) || undefined);
      if (address.family !== 'unix' && address.port === 0)
        return { status: 'SOCKERR', description: 'there is no port to check' };
      const transport = this.transportFor(terms);
      const plan = {
        target: this.trial.targetAt(address),
        transport,
        http: terms.http === true,
        sni: transport.tls === null ? '' : this.sniFor(terms, transport, address),
        alpn: terms.alpn ?? this.trial.settings.alpn,
        linger: terms.linger === true,
        likeHaproxy: this.trial.settings.likeHaproxy === true,
        idle: this.idleConnection(terms),
      };
      this.connection?.close();
      this.connectedBy = this.index;
      this.connection = new CheckConnection(this.trial.server.cluster, plan, this.advance);
    }
    if (this.open.stage === 'preface') this.trial.onConnected();
    if (this.open.stage !== 'open') return WAIT;
    this.trial.onConnected();
    return { status: this.open.plan.transport.tls === null ? 'L4OK' : 'L6OK' };
  }

  private act(): Outcome {
    try {
      const outcome = this.steps[this.index].act(this);
      const fault = outcome === WAIT ? this.connection?.fault : null;
      return fault ? this.placed(this.explained(fault)) : outcome;
    } catch (error) {
      return { status: 'SOCKERR', description: messageOf(error) };
    }
  }

  private explained(fault: Verdict): Verdict {
    const { plan, stage } = this.open;
    return plan.likeHaproxy ? inHaproxyTerms(fault, stage === 'connecting') : fault;
  }

  private placed(verdict: Verdict): Verdict {
    const place = this.steps[this.index]?.place;
    if (place === undefined) return verdict;
    return { ...verdict, description: `${verdict.description ?? ''}${place}` };
  }

  /** One of the server's pool, if the check goes where traffic does and may borrow it. */
  private idleConnection(terms: ConnectTerms): UpstreamConnection | undefined {
    const { server, settings } = this.trial;
    const isOwn = terms.tls || terms.host || terms.port || terms.protocol || terms.proxyHeader;
    if (!settings.reusePool || !terms.http || !terms.usual || isOwn) return undefined;
    const { pool } = server;
    const { reuse } = pool.settings;
    // Each check is the first request of its session.
    if (reuse === 'never' || reuse === 'safe') return undefined;
    return pool.usual.take(reuse === 'always' ? 0 : 2);
  }

  private transportFor(terms: ConnectTerms): Transport {
    const { server, settings } = this.trial;
    const own = server.transport;
    const usual = settings.transport ?? own;
    const base = terms.usual ? usual : { ...PLAIN, source: usual.source, socket: usual.socket };
    if (!(terms.tls || terms.protocol || terms.proxyHeader || terms.socks4)) return base;
    const transport = { ...base, protocol: terms.protocol ?? base.protocol };
    if (terms.tls) {
      const secure = [settings.scriptTls, usual, own].find((one) => one?.tls);
      if (secure === undefined) throw new Error('"connect ssl" needs the settings of script_tls');
      Object.assign(transport, { tls: secure.tls, sni: secure.sni, scheme: 'https' });
    }
    if (terms.proxyHeader) transport.proxyHeader = own.proxyHeader ?? UNKNOWN_CLIENT;
    if (terms.socks4) transport.socks4 = own.socks4;
    return transport;
  }

  private sniFor(terms: ConnectTerms, { sni }: Transport, { family, host }: Address): string {
    if (terms.sni !== undefined) return terms.sni;
    if (typeof sni === 'string') return sni;
    return terms.authority?.(this).replace(/:\d+$/, '') || (family === 'name' ? host : '');
  }
}

/** An IP address or a host name, with a port. */
export function addressAt(host: string, port: number): Address {
  return parseAddress(`${host.includes(':') ? `[${host}]` : host}:${port}`);
}

/** Where a check goes, unless a rule gives a host or a port. */
export function addressOf(
  { server: { target }, settings }: Trial,
  host = settings.host,
  port = settings.port,
): Address {
  if (host !== undefined) return addressAt(host, port ?? target.port);
  return port === undefined || target.family === 'unix' ? target : { ...target, port };
}

export function probeOf(steps: readonly Step[]): Probe {
  return (trial) => {
    const run = new Run(steps, trial);
    run.advance();
    return run;
  };
}

export function connect(terms: ConnectTerms = { usual: true }): Step {
  return { act: (run) => run.connect(terms) };
}

export function send(bytes: Buffer): Step {
  return { act: (run) => void run.open.write(bytes) };
}

/**
 * `judge` gets all that has come since the last send, and is not asked while that is nothing.
 * `cutShort` is for a server that closes before there is a verdict.
 */
export function expect(judge: (bytes: Buffer) => Outcome, cutShort?: Verdict): Step {
  return {
    act({ open: { bytes, complete } }) {
      const outcome = bytes.length === 0 ? WAIT : judge(bytes);
      if (outcome !== WAIT || !complete) return outcome;
      const description = `${bytes.length ? 'incomplete' : 'empty'} response`;
      return cutShort ?? { status: 'L7RSP', description };
    },
  };
}

export function emptyAt(step: number): string {
  return `TCPCHK got an empty response at step ${step}`;
}
