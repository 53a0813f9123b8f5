// A running ring: its lines and its servers, which outlive any one version of its settings.
import { isDeepStrictEqual } from 'node:util';
import type { Clock } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import type { LogConnection, LogOutput, RingSettings, Shared } from '../../stream/listener.js';
import { Backlog } from './backlog.js';
import { Sender } from './sender.js';

/** What logs need of their engine. */
export interface LogHost {
  readonly shared: Shared;
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
}

function isSame(one: LogConnection, other: LogConnection): boolean {
  const termsOf = ({ tls, ...rest }: LogConnection): unknown => [rest, tls?.connector.spec];
  return isDeepStrictEqual(termsOf(one), termsOf(other));
}

export class Ring implements LogOutput {
  readonly backlog = new Backlog(0);
  private senders: Sender[] = [];
  private droppedByFormer = 0;

  private constructor(private readonly host: LogHost) {}

  /** A ring starts to run at its first use. */
  static open(host: LogHost, name: string): Ring {
    const { outputs, rings } = host.shared;
    let ring = outputs.get(`ring:${name}`) as Ring | undefined;
    if (ring === undefined) {
      outputs.set(`ring:${name}`, (ring = new Ring(host)));
      ring.configure(rings.get(name));
    }
    return ring;
  }

  get dropped(): number {
    return this.senders.reduce((sum, { dropped }) => sum + dropped, this.droppedByFormer);
  }

  /** Undefined when it has been deleted. A new server starts at the oldest line. */
  configure(settings: RingSettings | undefined): void {
    const former = new Set(this.senders);
    this.backlog.resize(settings?.size ?? 0);
    this.senders = (settings?.servers ?? []).map((server) => {
      const kept = [...former].find((sender) => isSame(sender.settings, server));
      if (kept !== undefined) former.delete(kept);
      return kept ?? new Sender(this.backlog, server, this.host);
    });
    for (const sender of former) {
      this.droppedByFormer += sender.dropped;
      sender.close();
    }
  }

  write(line: string): void {
    this.backlog.add(line);
  }

  async flush(): Promise<void> {
    await Promise.all(this.senders.map((sender) => sender.flush()));
  }
}
