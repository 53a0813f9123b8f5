// A route configuration that does not validate its clusters waits only for those that have just been removed.
import test from 'ava';
import { AGGREGATED } from '#sidecar/envoy/config/sources.js';
import { Translator } from '#sidecar/envoy/config/translator.js';

const MANAGER = 'envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager';

function listenerTo(cluster, validate_clusters) {
  const routes = [{ match: { prefix: '/' }, route: { cluster } }];
  const route_config = { validate_clusters, virtual_hosts: [{ domains: ['*'], routes }] };
  const message = {
    name: 'in',
    address: { socket_address: { address: '127.0.0.1', port_value: 1 } },
    filter_chains: [{ filters: [{ typed_config: { '@type': MANAGER, route_config } }] }],
  };
  return { kind: 'listener', name: 'in', message };
}

/** `route` gives the listener's first route, as it was last translated. */
function start() {
  const time = { now: 0 };
  const translator = new Translator(
    () => time.now,
    () => {},
    { cluster: AGGREGATED },
  );
  let latest;
  const route = () => {
    const { put } = translator.takeChanges(() => false);
    latest = put.find(({ spec }) => spec.routes)?.spec.routes[0] ?? latest;
    return latest;
  };
  return { time, translator, route };
}

test('a cluster that was never there is not waited for, and one that is removed is', (t) => {
  const { time, translator, route } = start();
  const missing = [{ name: 'app', missingStatus: 503 }];
  translator.put(listenerTo('app', false));
  t.deepEqual(route().clusters, missing);
  translator.put({ kind: 'cluster', name: 'app', message: { name: 'app' } });
  t.is(route().cluster, 'app');
  translator.remove('cluster', 'app');
  t.is(route().cluster, 'app');
  time.now = 60_000;
  translator.review();
  t.deepEqual(route().clusters, missing);
});

test('by default a cluster is waited for', (t) => {
  const { translator, route } = start();
  translator.put(listenerTo('app'));
  t.is(route().cluster, 'app');
});
