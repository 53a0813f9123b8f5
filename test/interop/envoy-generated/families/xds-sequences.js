// Sequences of pushes, in both variants of ADS: which are refused, and where requests go.
import { setTimeout as pause } from 'node:timers/promises';
import { certificateSecret } from '#support/envoy-plane.js';
import { ADS, httpFilter, manager, tcpProxy, tlsSocket } from '#support/envoy.js';
import { Authority } from '#support/pki.js';
import { bootstrapFor, controlPlaneOf, withType } from '../control-plane.js';

export const brief = 2;
export const weight = 0.3;
export const concurrency = 1;

const SERVERS = ['x', 'y', 'z'];
const CLUSTERS = ['c0', 'c1', 'c2'];
const TABLES = ['r0', 'r1'];
const DOORS = ['a', 'b'];
const TTL = 300;
/** Envoy acknowledges a change of listeners before its worker has made it. */
const SETTLING = 15;

async function identityOf(name) {
  const authority = await Authority.create(name);
  return { ca: authority.pem, issued: await authority.issue({ names: ['h.test'] }) };
}

const IDENTITIES = await Promise.all(['trusted', 'other'].map(identityOf));
const VERIFYING = { ca: IDENTITIES[0].ca, servername: 'h.test', rejectUnauthorized: true };

/** Draws the resources of one case. Each has the name of its label. */
class Draws {
  /** The clusters that a route or a listener has named. Removing one is a stated difference. */
  named = new Set();

  constructor(random, world) {
    this.random = random;
    this.world = world;
  }

  endpoints(label) {
    const { random, world } = this;
    const servers = random.chance(0.15) ? [] : [random.pick(SERVERS)];
    return world.cluster(label, {}, servers).load_assignment;
  }

  cluster(label) {
    const fields = { name: this.world.name(label), connect_timeout: `${this.random.int(5, 6)}s` };
    if (this.random.chance()) return { ...fields, load_assignment: this.endpoints(label) };
    const service_name = this.random.maybe(this.world.name(this.random.pick(CLUSTERS)), 0.3);
    return { ...fields, type: 'EDS', eds_cluster_config: { eds_config: ADS, service_name } };
  }

  target() {
    const label = this.random.pick(CLUSTERS);
    this.named.add(label);
    return this.world.name(label);
  }

  /** Without `validate_clusters`, routes that come by RDS wait a while for their cluster. */
  routes(label, validate_clusters = this.random.chance(0.3)) {
    const routes = [{ match: { prefix: '/' }, route: { cluster: this.target() } }];
    const virtual_hosts = [{ name: 'all', domains: ['*'], routes }];
    return { name: this.world.name(label), virtual_hosts, validate_clusters };
  }

  secret() {
    const { issued } = this.random.pick(IDENTITIES);
    return { name: this.world.name('secret'), ...certificateSecret(issued) };
  }

  extension() {
    const abort = { http_status: 418, percentage: { numerator: this.random.pick([0, 0, 100]) } };
    return { ...httpFilter('fault', 'HTTPFault', { abort }), name: this.world.name('extension') };
  }

  manager(table) {
    const { random, world } = this;
    const route_config_name = world.name(table ?? random.pick(TABLES));
    const rds = { route_config_name, config_source: ADS };
    const inline = () => this.routes('inline', random.pick([null, true, false]));
    const type_urls = [httpFilter('fault', 'HTTPFault').typed_config['@type']];
    const withDefault = {
      default_config: this.extension().typed_config,
      apply_default_config_without_warming: random.chance(),
    };
    const config_discovery = { config_source: ADS, type_urls, ...random.maybe(withDefault, 0.3) };
    return manager({
      ...(table || random.chance(0.6) ? { rds } : { route_config: withoutNulls(inline()) }),
      filters: random.some([{ name: world.name('extension'), config_discovery }], table ? 1 : 0.3),
    });
  }

  /** With a `table`, it subscribes to that and to all else that it can. */
  listener(label, table) {
    const { random, world } = this;
    const secrets = [{ name: world.name('secret'), sds_config: ADS }];
    const common_tls_context = { tls_certificate_sds_secret_configs: secrets };
    const secure = tlsSocket('Downstream', { common_tls_context });
    const transport_socket = random.maybe(secure, table ? 1 : 0.25);
    const door = table || random.chance(0.9) ? label : random.pick(DOORS);
    const filter_chains = [{ filters: [this.manager(table)], transport_socket }];
    return { name: world.name(label), address: world.address(door), filter_chains };
  }
}

function withoutNulls(object) {
  return Object.fromEntries(Object.entries(object).filter(([, value]) => value !== null));
}

function validSteps(draws, { random, world } = draws) {
  const [cluster, door, table] = [CLUSTERS, DOORS, TABLES].map((labels) => random.pick(labels));
  const unnamed = draws.named.has(cluster) ? [] : [world.name(cluster)];
  return [
    () => ['clusters', { put: [draws.cluster(cluster)] }],
    () => ['clusters', { remove: unnamed }],
    () => ['endpoints', { put: [draws.endpoints(cluster)] }],
    () => ['listeners', { put: [draws.listener(door)] }],
    () => ['listeners', { put: [draws.listener(door)] }],
    () => ['listeners', { remove: [world.name(door)] }],
    () => ['routes', { put: [draws.routes(table, false)] }],
    () => ['secrets', { put: [draws.secret()] }],
    () => ['extensions', { put: [draws.extension()] }],
  ];
}

function doubtfulSteps(draws, { random, world } = draws) {
  const [cluster, door, table] = [CLUSTERS, DOORS, TABLES].map((labels) => random.pick(labels));
  const changed = (kind, resource, fields) => [kind, { once: [{ ...resource, ...fields }] }];
  const wrongKey = { ...IDENTITIES[0].issued, privateKey: IDENTITIES[1].issued.privateKey };
  const misordered = [{ filters: [tcpProxy('marker'), draws.manager()] }];
  return [
    () => changed('clusters', draws.cluster(cluster), { connect_timeout: '0s' }),
    () => changed('endpoints', draws.endpoints(cluster), { endpoints: [{ priority: 129 }] }),
    () => changed('listeners', draws.listener(door), { filter_chains: misordered }),
    () => changed('routes', draws.routes(table), { request_headers_to_remove: [':path'] }),
    () => changed('routes', draws.routes(table)),
    () => changed('secrets', draws.secret(), certificateSecret(wrongKey)),
    () =>
      changed('extensions', draws.extension(), {
        typed_config: httpFilter('cors', 'Cors').typed_config,
      }),
    () => ['listeners', { twice: world.name(door) }],
    () => ['clusters', { twice: world.name(cluster) }],
    () => ['routes', { withdraw: [world.name(table)] }],
    () => ['endpoints', { withdraw: [world.name(cluster)] }],
    () => ['secrets', { withdraw: [world.name('secret')] }],
    () => ['listeners', { put: [draws.listener(door)], ttl: TTL }],
  ];
}

async function probe(proxy, to, isSecure) {
  const { status, attempts } = await proxy.send({ to, tls: isSecure ? VERIFYING : undefined });
  return attempts[0]?.server ?? status;
}

export async function make(random, world) {
  const plane = await controlPlaneOf(world);
  const draws = new Draws(random, world);
  const held = {
    endpoints: CLUSTERS.map((label) => draws.endpoints(label)),
    routes: TABLES.map((label) => draws.routes(label, false)),
    secrets: [draws.secret()],
    extensions: [draws.extension()],
  };
  // Envoy stays subscribed for a listener that drains, and refuses what we would not even read.
  const keepers = random.chance(0.6) ? TABLES.map((table) => draws.listener(table, table)) : [];
  const stepsOf = () => (keepers.length > 0 && random.chance(0.4) ? doubtfulSteps : validSteps);
  const drawn = [
    ['clusters', { put: random.some(CLUSTERS, 0.8).map((label) => draws.cluster(label)) }],
    ['listeners', { put: [draws.listener('a'), ...keepers] }],
    ...random.list(8, 12, () => random.pick(stepsOf()(draws))),
  ];
  // Envoy keeps a secret that it has refused, and refuses each later listener for it.
  const mended = ([kind, { once }]) =>
    kind === 'secrets' && once ? [[kind, { put: held.secrets }]] : [];
  const steps = drawn.flatMap((step) => [step, ...mended(step)]);
  const pushed = [...Object.entries(held), ...steps.map(([kind, { put = [] }]) => [kind, put])];
  return {
    bootstrap: bootstrapFor(random.pick(['sotw', 'delta'])),
    ready: false,
    pushed: pushed.flatMap(([kind, all]) => all.map((one) => withType(kind, one))),
    async drive(proxy) {
      await plane.clear();
      for (const [kind, resources] of Object.entries(held)) plane.hold(kind, resources);
      const seen = [];
      for (const [kind, step] of steps) {
        const refused = await plane.push(kind, step);
        await pause(step.ttl ? 2 * TTL : SETTLING);
        const answers = [];
        for (const door of DOORS) {
          const plain = await probe(proxy, door, false);
          answers.push(plain || `tls ${await probe(proxy, door, true)}`);
        }
        const subject = `${kind} ${Object.keys(step)}`;
        seen.push(`${subject}: refused [${refused}], then ${answers.join(' and ')}`);
      }
      return seen;
    },
  };
}
