// Shares log lines among the servers of a cluster.
import type { Address } from '../../net/address.js';
import type { RuleContext } from '../../rules/context.js';
import type { LogOutput } from '../../stream/listener.js';
import type { LogHost } from '../../telemetry/logs/ring.js';
import { NO_HASH } from '../../upstream/balance/balancer.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { openSocket } from './outputs.js';

export class ClusterOutput implements LogOutput {
  /** Lines that had no server. Each server's output counts its own. */
  dropped = 0;
  private readonly outputs = new WeakMap<Address, { identity: string; output: LogOutput }>();
  /** A line belongs to no stream, so converters see only the process. */
  private readonly context: RuleContext;

  constructor(
    private readonly host: LogHost,
    private readonly name: string,
  ) {
    this.context = { clock: host.clock, listener: host } as unknown as RuleContext;
  }

  /** `text` is the line without its header. */
  write(line: string, text: string = line): void {
    const cluster = this.host.shared.clusters.get(this.name);
    const server = cluster && this.choose(cluster, text);
    if (!server) return void this.dropped++;
    this.outputTo(server).write(line);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }

  private outputTo({ target, transport, settings }: Server): LogOutput {
    const { tls: connector, sni, identity } = transport;
    const known = this.outputs.get(target);
    if (known?.identity === identity) return known.output;
    const tls = connector && { connector, sni: typeof sni === 'string' ? sni : undefined };
    const secured = tls ? { tls, identity } : undefined;
    const output = openSocket(this.host, target, settings.logTransport, secured);
    this.outputs.set(target, { identity, output });
    return output;
  }

  private choose(cluster: Cluster, text: string): Server | null {
    this.context.logLine = text;
    try {
      return cluster.pick(cluster.hashFor(this.context), null);
    } catch {
      // The key needs a stream, and a line has none.
      return cluster.pick(NO_HASH, null);
    }
  }
}
