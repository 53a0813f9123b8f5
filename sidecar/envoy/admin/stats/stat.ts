// One of Envoy's statistics.

export interface Stat {
  /** As /stats shows it, such as "cluster.web.upstream_rq_2xx". */
  readonly name: string;
  /** The name less its tags, such as "cluster.upstream_rq". */
  readonly family: string;
  readonly tags: Readonly<Record<string, string>>;
  readonly type: 'counter' | 'gauge';
  readonly value: number;
}

/** Makes the statistics whose names share a beginning. */
export class Scope {
  /** `instance` follows the prefix in a name, and is a tag's value in Prometheus' format. */
  constructor(
    private readonly prefix: string,
    private readonly instance?: string,
    private readonly tags: Stat['tags'] = {},
  ) {}

  counter(name: string, value: number): Stat {
    return this.stat('counter', name, value);
  }

  gauge(name: string, value: number): Stat {
    return this.stat('gauge', name, value);
  }

  private stat(type: Stat['type'], name: string, value: number): Stat {
    const { prefix, instance, tags } = this;
    const family = `${prefix}.${name}`;
    const full = instance === undefined ? family : `${prefix}.${instance}.${name}`;
    return { name: full, family, tags, type, value };
  }
}
