// Which server a key gets from a ring or a Maglev table, unless its client asks for another.
import { httpFilter, typed } from '#support/envoy.js';
import { answerOf, clusterOf, endpointAt, lbMetadata, listenerFor, policyOf } from '../spread.js';

const SOURCES = [
  { header: { header_name: 'x-key' } },
  { cookie: { name: 'key' } },
  { cookie: { name: 'key', ttl: '0s' } },
  {
    cookie: {
      name: 'key',
      ttl: '90s',
      path: '/a',
      attributes: [{ name: 'SameSite', value: 'Lax' }],
    },
  },
  { query_parameter: { name: 'key' } },
  { connection_properties: { source_ip: true } },
];
const RING = {
  minimum_ring_size: [1, 7, 100, 1024],
  maximum_ring_size: [1024, 2000, 8_388_608],
  hash_function: ['XX_HASH', 'MURMUR_HASH_2'],
};
const MAGLEV = { table_size: [2, 13, 251, 5003] };
const COMMON = { use_hostname_for_hashing: [true], hash_balance_factor: [100, 150] };
const SESSIONS = httpFilter('stateful_session', 'StatefulSession', {
  session_state: {
    name: 'envoy.http.stateful_session.header',
    typed_config: typed('http.stateful_session.header.v3.HeaderBasedSessionState', {
      name: 'x-server',
    }),
  },
});
const STATUSES = [[], ['UNKNOWN', 'HEALTHY'], ['UNKNOWN', 'HEALTHY', 'DRAINING'], ['DRAINING']];

function balancingOf(random) {
  const isRing = random.chance();
  const tuning = random.fields(isRing ? RING : MAGLEV, 0.6);
  const common = {
    consistent_hashing_lb_config: random.maybe(() => random.fields(COMMON, 0.4)),
    locality_weighted_lb_config: random.maybe({}, 0.4),
  };
  if (random.chance(0.6))
    return {
      lb_policy: isRing ? 'RING_HASH' : 'MAGLEV',
      [isRing ? 'ring_hash_lb_config' : 'maglev_lb_config']: tuning,
      common_lb_config: common,
    };
  const [name, type] = isRing ? ['ring_hash', 'RingHash'] : ['maglev', 'Maglev'];
  const older = isRing ? random.fields(COMMON) : {};
  return { load_balancing_policy: policyOf(name, type, { ...tuning, ...common, ...older }) };
}

function endpointOf(random, world, label) {
  const options = {
    load_balancing_weight: [1, 2, 3, 10],
    health_status: ['UNHEALTHY', 'DRAINING', 'HEALTHY'],
    metadata: [lbMetadata({ hash_key: `key-of-${label}` })],
  };
  const entry = endpointAt(world, label, random.fields(options, 0.25));
  entry.endpoint.hostname = `${label}.test`;
  return entry;
}

function requestOf(random) {
  const key = () => random.pick(['', 'a', 'caf\xe9']) + random.int(0, 9999);
  const lines = random.list(1, 2, () => ['x-key', key()]);
  return {
    path: `/?key=${random.int(0, 9999)}`,
    headers: [...lines, ['cookie', `key=${random.int(0, 9999)}`]],
    from: `127.0.0.${random.int(1, 200)}`,
  };
}

export function make(random, world) {
  const groups = random.list(1, 3, (at) => ({
    locality: { zone: `z${at}` },
    load_balancing_weight: random.int(1, 5),
    priority: at === 2 ? random.int(0, 1) : 0,
    lb_endpoints: random.list(1, 3, (index) => endpointOf(random, world, `s${at}${index}`)),
  }));
  const choices = [
    random.pick(SOURCES.filter(({ cookie }) => cookie)),
    ...SOURCES.filter(({ cookie }) => !cookie),
  ];
  const sources = random.shuffle(choices).slice(0, random.int(1, 3));
  const hash_policy = sources.map((source) => ({ ...source, terminal: random.chance(0.3) }));
  const type = random.pick(['STATIC', 'STRICT_DNS']);
  const requests = random.list(12, 12, () => requestOf(random));
  const balancing = balancingOf(random);
  const override_host_status = random.maybe(() => ({ statuses: random.pick(STATUSES) }));
  const common_lb_config = { ...balancing.common_lb_config, override_host_status };
  for (const { endpoint } of groups[0].lb_endpoints) {
    const { address, port_value } = endpoint.address.socket_address;
    const request = requestOf(random);
    request.headers.push(['x-server', btoa(`${address}:${port_value}`)]);
    requests.push(request);
  }
  // A session that is still closing counts as load.
  const sessions = JSON.stringify(balancing).includes('hash_balance_factor') ? 0 : 4;
  const proxy = {
    stat_prefix: 'tcp',
    cluster: world.name('app'),
    hash_policy: [{ source_ip: {} }],
  };
  const typed_config = typed('filters.network.tcp_proxy.v3.TcpProxy', proxy);
  const filter_chains = [{ filters: [{ name: 'proxy', typed_config }] }];
  return {
    listener: listenerFor(world, { hash_policy }, [SESSIONS]),
    listeners: [{ name: world.name('tcp'), address: world.address('tcp'), filter_chains }],
    clusters: [clusterOf(world, groups, { type, ...balancing, common_lb_config })],
    async drive({ send }) {
      const servers = [];
      for (const request of requests) servers.push(answerOf(await send(request)));
      for (const { from } of requests.slice(0, sessions))
        servers.push((await send({ to: 'tcp', from })).body);
      const { status, headers } = await send({});
      const cookie = status === 200 && headers['set-cookie']?.replace(/"[^"]*"/, '(value)');
      return { servers, cookie };
    },
  };
}
