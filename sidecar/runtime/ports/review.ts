// Judges an open connection by the configuration in force, as if it had just come in.
import { messageOf } from '../../base/diagnostics.js';
import { Session } from '../../http/session.js';
import type { Step } from '../../rules/context.js';
import { admit, Admission } from '../../stream/admission.js';
import { MAX_HOPS, type Greeting, type Listener } from '../../stream/listener.js';
import type { BindSettings } from '../compile/binds.js';
import type { ServingListener } from '../kinds/listeners.js';
import type { Handover, Port } from './port.js';

/** What a connection is known to speak. A TCP session's content rules have run once, and for all of it. */
export type Speech = 'tcp' | 'http/1.1' | 'h2c' | 'unknown';

/** The listener that would serve the connection, or why none would. */
export type Standing = { readonly listener: Listener } | { readonly refusal: string };

const NO_BYTES = Buffer.alloc(0);

/** The listener's binds. Undefined if it has been deleted, as its connections then drain anyway. */
function bindsOf(listener: Listener): readonly BindSettings[] | undefined {
  const serving = listener.shared.listeners.get(listener.name) as ServingListener | undefined;
  return serving?.listener === listener ? serving.version.binds : undefined;
}

class Review {
  private readonly handover: Handover | null;
  private readonly first: Session;
  /** Rules set addresses and variables on this, and leave the real session as it is. */
  private trial: Session;
  private addressesKnown = true;

  constructor(
    private readonly session: Session,
    private readonly port: Port,
    private readonly speech: Speech,
  ) {
    this.handover = session.handover as Handover | null;
    this.first = this.handover?.session ?? session;
    this.trial = new Session(session.socket, this.first.bind);
    this.trial.givenDestination = this.first.originalDestination;
  }

  run(): Standing {
    const entrance = this.handover?.port ?? this.port;
    const unchanged = { listener: this.port.listener };
    let { listener } = entrance;
    const all = bindsOf(listener);
    if (all === undefined) return unchanged;
    // A connection outlives its bind, so long as another of the listener's would let it in.
    const own = all.filter(({ key }) => key === entrance.bind.key);
    let binds = own.length > 0 ? own : all;
    for (let hop = 0; hop <= MAX_HOPS; hop++) {
      const { chains, rules } = listener.settings;
      if (!this.passes(listener, rules?.standing.connection))
        return { refusal: 'a connection rule refuses it' };
      this.readProxyHeader(hop === 0 ? this.first : chains === null ? this.session : null);
      this.addressesKnown &&= rules?.standing.addressesKnown !== false || chains === null;
      if (chains === null) return this.finish(listener, binds);
      if (!this.addressesKnown) return this.stay();
      const name = chains.choose(this.trial, this.greeting ?? NO_BYTES);
      if (name === null) return this.stay();
      const next = listener.shared.listeners.get(name ?? '') as ServingListener | undefined;
      if (next === undefined) break;
      listener = next.listener;
      binds = next.version.binds.filter(({ internal }) => internal);
      const { source, givenDestination, variables, proxyHeader } = this.trial;
      this.trial = new Session(this.session.socket, binds[0]);
      Object.assign(this.trial, { source, givenDestination, variables, proxyHeader });
    }
    return { refusal: 'no chain takes it' };
  }

  /** What the chains would go by is not known, so only the terms of its own bind can be applied. */
  private stay(): Standing {
    this.addressesKnown = false;
    return this.finish(this.port.listener, [this.port.bind]);
  }

  private get greeting(): Greeting | null {
    const { speech, handover } = this;
    const { tls } = this.session.socket;
    if (tls !== null) return { tls: true, serverName: tls.sni, protocols: tls.hello?.alpn ?? [] };
    if (handover?.greeting) return handover.greeting;
    const isHttp = speech === 'http/1.1' || speech === 'h2c';
    return isHttp ? { tls: false, serverName: '', protocols: [speech] } : null;
  }

  private readProxyHeader(from: Session | null): void {
    const { trial } = this;
    trial.connectionSource = trial.source;
    trial.connectionDestination = trial.givenDestination;
    const header = from?.proxyHeader ?? null;
    if (header === null || trial.proxyHeader === header) return;
    trial.proxyHeader = header;
    if (header.source === null || header.destination === null) return;
    trial.source = header.source;
    trial.destination = header.destination;
  }

  private passes(listener: Listener, rules: Step | undefined): boolean {
    return rules === undefined || !this.addressesKnown || admit(listener, rules, this.trial);
  }

  private passesContent(listener: Listener): boolean {
    const { rules, sniffTimeout } = listener.settings;
    // Rules that do not wait for the payload would not see a new connection's hello either.
    const hello = sniffTimeout > 0 ? this.session.passedHello : null;
    this.trial.passedHello = hello;
    return this.passes(listener, hello ? rules?.standing.contentByHello : rules?.standing.content);
  }

  private finish(listener: Listener, binds: readonly BindSettings[]): Standing {
    const { tls } = this.session.socket;
    const refusals = binds.map((bind) => bind.tls?.review(tls, listener.shared.secrets) ?? null);
    if (!refusals.includes(null)) return { refusal: refusals[0] as string };
    const { rules, mode } = listener.settings;
    if (!this.passes(listener, rules?.standing.session))
      return { refusal: 'a session rule refuses it' };
    const isTcp = this.speech === 'tcp' && mode === 'tcp';
    if (isTcp && !this.passesContent(listener)) return { refusal: 'a content rule refuses it' };
    const refusal = this.askFilters(listener, isTcp);
    return refusal === null ? { listener } : { refusal };
  }

  private askFilters(listener: Listener, isTcp: boolean): string | null {
    const reviewers = listener.settings.filters.filter(({ review }) => review !== undefined);
    if (reviewers.length === 0 || !this.addressesKnown) return null;
    const { trial } = this;
    trial.passedHello = this.session.passedHello;
    const connection = new Admission(listener, trial, null, 'tcp', trial.acceptedAt);
    for (const filter of reviewers) {
      const refusal = filter.review?.(connection, isTcp) ?? null;
      if (refusal !== null) return refusal;
    }
    return null;
  }
}

export function review(session: Session, port: Port, speech: Speech): Standing {
  try {
    return new Review(session, port, speech).run();
  } catch (error) {
    return { refusal: `it cannot be judged: ${messageOf(error)}` };
  }
}
