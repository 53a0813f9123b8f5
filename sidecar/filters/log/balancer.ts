// Shares log lines among the servers of a cluster.
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { RuleContext, Site } from '../../rules/context.js';
import { CONVERTERS } from '../../rules/expression.js';
import { checkArity } from '../../rules/keyword.js';
import { toText, type Sample } from '../../rules/sample.js';
import { parseCalls } from '../../rules/syntax.js';
import type { LogOutput } from '../../stream/listener.js';
import type { LogHost } from '../../telemetry/ring.js';
import type { Cluster, LogBalancing } from '../../upstream/cluster.js';
import type { Server, ServerSettings } from '../../upstream/server.js';
import { openSocket } from './outputs.js';

export function compileBalancing(given: spec.LogBalancing, site: Site): LogBalancing {
  const { balance = 'roundrobin', hashKey, consistent = false } = given;
  if (balance !== 'hash' && (hashKey !== undefined || consistent))
    throw new FieldError([consistent ? 'consistent' : 'hashKey'], 'needs balance hash');
  const steps = within(['hashKey'], () =>
    (hashKey === undefined ? [] : parseCalls(toByteString(hashKey))).map(({ name, args }) => {
      const converter = CONVERTERS.get(name);
      checkArity(converter, args);
      return converter.compile(args, site);
    }),
  );
  const keyOf: LogBalancing['keyOf'] = (line, context) => {
    let sample: Sample | undefined = line;
    for (const step of steps) if (sample !== undefined) sample = step(sample, context);
    return sample;
  };
  return { balance, consistent, keyOf };
}

/** An integer is its own hash, and text has SDBM's. */
function hashOf(key: Sample): number {
  if (typeof key === 'number' || typeof key === 'bigint')
    return Number(BigInt.asUintN(32, BigInt(key)));
  const text = toText(key);
  let hash = 0;
  for (let i = 0; i < text.length; i++) hash = (Math.imul(hash, 65_599) + text.charCodeAt(i)) >>> 0;
  return hash;
}

/** Spreads a hash evenly over the numbers between 0 and 1. */
function scatter(hash: number): number {
  let mixed = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
  return (((mixed ^ (mixed >>> 16)) >>> 0) + 0.5) / 2 ** 32;
}

function best(servers: readonly Server[], score: (server: Server) => number): Server {
  return servers.reduce((one, other) => (score(other) > score(one) ? other : one));
}

export class ClusterOutput implements LogOutput {
  /** Lines that had no server. Each server's output counts its own. */
  dropped = 0;
  private cluster: Cluster | null = null;
  private revision = -1;
  /** The usable servers that are not backups, and the sum of their weights. */
  private active: Server[] = [];
  private weight = 0;
  private readonly outputs = new WeakMap<ServerSettings, LogOutput>();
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
    const settings = cluster && this.choose(cluster, text)?.settings;
    if (settings === undefined) return void this.dropped++;
    let output = this.outputs.get(settings);
    if (output === undefined) {
      output = openSocket(this.host, settings.address, settings.logTransport);
      this.outputs.set(settings, output);
    }
    output.write(line);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }

  private choose(cluster: Cluster, text: string): Server | null {
    const { log } = cluster.settings;
    if (log === null || log.balance === 'roundrobin') return cluster.pick(null);
    this.follow(cluster);
    const { active } = this;
    if (active.length === 0) return cluster.pick(null);
    if (log.balance === 'sticky') return best(active, ({ usableSince }) => -usableSince);
    if (log.balance === 'random') return this.atWeight(Math.random() * this.weight);
    const key = this.keyOf(log, text);
    if (key === undefined) return cluster.pick(null);
    const hash = hashOf(key);
    if (!log.consistent) return this.atWeight(hash % this.weight);
    // Rendezvous hashing, by name, so that sidecars agree whatever order they learned the servers in.
    return best(
      active,
      ({ name, settings }) =>
        Math.log(scatter(hash ^ (scatter(hashOf(name)) * 2 ** 32))) / settings.weight,
    );
  }

  private keyOf(log: LogBalancing, text: string): Sample | undefined {
    try {
      return log.keyOf(text, this.context);
    } catch {
      // A converter has reached for a stream's variable.
      return undefined;
    }
  }

  private follow(cluster: Cluster): void {
    if (cluster === this.cluster && cluster.revision === this.revision) return;
    this.cluster = cluster;
    this.revision = cluster.revision;
    this.active = [...cluster.servers.values()].filter(
      ({ usableSince, settings }) => usableSince > 0 && !settings.backup,
    );
    this.weight = this.active.reduce((sum, { settings }) => sum + settings.weight, 0);
  }

  private atWeight(point: number): Server {
    let sum = 0;
    return this.active.find(({ settings }) => (sum += settings.weight) > point) as Server;
  }
}
