// What the expressions of a check's rules can read: its server, its connection, and the reply so far.
import type { Clock } from '../../base/clock.js';
import { Counters } from '../../base/counters.js';
import type { ResponseHead } from '../../http/message.js';
import { UNNAMED } from '../../net/address.js';
import { RuleState, type Direction, type Payload, type RuleContext } from '../../rules/context.js';
import type { AttemptView } from '../../rules/views.js';
import type { Cluster } from '../cluster.js';
import { NO_BYTES } from './connection.js';
import type { Run } from './run.js';

/** It has no client and no request, so fetches of those give nothing. */
export class CheckContext {
  readonly clock: Clock;
  readonly cluster: Cluster;
  readonly listener: object;
  readonly startedAt: number;
  readonly id = 0;
  readonly state = new RuleState();
  readonly request = null;
  readonly failure = null;
  readonly queued = null;
  readonly source = UNNAMED;
  readonly destination = UNNAMED;
  readonly session = { variables: null, source: UNNAMED, destination: UNNAMED };

  constructor(private readonly run: Run) {
    const { name, host, driver, settings } = (this.cluster = run.trial.server.cluster);
    this.clock = driver.clock;
    this.startedAt = driver.clock.now;
    this.listener = {
      name,
      shared: host,
      counters: new Counters(),
      diagnostics: driver.diagnostics,
      settings: { id: settings.id, router: {}, log: null },
    };
  }

  get mode(): 'http' | 'tcp' {
    return this.run.connection?.plan.http ? 'http' : 'tcp';
  }

  get response(): ResponseHead | null {
    return this.run.connection?.response ?? null;
  }

  get attempt(): AttemptView {
    const socket = this.run.connection?.socket ?? null;
    return {
      number: 1,
      previous: null,
      server: this.run.trial.server,
      reused: false,
      startedAt: this.startedAt,
      connectedAt: socket === null ? -1 : this.startedAt,
      respondedAt: -1,
      status: this.response?.status ?? 0,
      socket,
    };
  }

  get uniqueId(): string | undefined {
    const make = this.run.trial.settings.uniqueId;
    if (make && this.state.uniqueId === undefined) {
      // The format may itself ask for the identifier.
      this.state.uniqueId = '';
      this.state.uniqueId = make(this as unknown as RuleContext);
    }
    return this.state.uniqueId;
  }

  payload(direction: Direction): Payload {
    return (direction === 'response' && this.run.connection) || { bytes: NO_BYTES, complete: true };
  }
}
