// Which virtual host takes a request. It is also the example of a family.
import { manager } from '#support/envoy.js';

const DOMAINS = ['a.test', 'A.b.test', 'a.test:80', '*.test', '*.b.test', '*-x.test', 'a.*', '*'];
const HOSTS = ['a.test', 'A.TEST', 'a.test:80', 'a.b.test', 'y-x.test', '-x.test', '.test', 'a.'];

export function make(random, world) {
  const domains = random.shuffle(DOMAINS).slice(0, random.int(1, 4));
  const labels = domains.map((_, at) => `app${at}`);
  const virtual_hosts = labels.map((label, at) => ({
    name: label,
    domains: [domains[at]],
    routes: [{ match: { prefix: '/' }, route: { cluster: world.name(label) } }],
  }));
  const route_config = {
    virtual_hosts,
    ...random.fields({ ignore_port_in_host_matching: [true, false] }),
  };
  return {
    listener: { filter_chains: [{ filters: [manager({ route_config })] }] },
    clusters: labels.map((label) => world.cluster(label)),
    requests: random.list(4, 6, () => ({ host: random.pick(HOSTS), http2: random.chance(0.3) })),
  };
}
