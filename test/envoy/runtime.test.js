// Envoy's runtime layers, where a comparison of requests does not reach: files, clusters and limits.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { cluster, listener, manager } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';

const SHARES = {
  runtime_key_prefix: 'split',
  clusters: ['a', 'b'].map((name) => ({ name, weight: 1 })),
};

function serving(route) {
  const routes = [{ match: { prefix: '/' }, ...route }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  return listener('in', 8080, manager({ route_config }));
}

function translate(layers, moreOfCluster) {
  const bootstrap = {
    node: { cluster: 'shop' },
    layered_runtime: { layers: layers.map((layer, index) => ({ name: `l${index}`, ...layer })) },
    static_resources: {
      listeners: [
        serving({ route: { weighted_clusters: SHARES, retry_policy: { retry_on: '5xx' } } }),
      ],
      clusters: [cluster('a', [1], moreOfCluster), cluster('b', [2])],
    },
  };
  const [problems, notices] = [[], []];
  const resources = translateStatic(JSON.stringify(bootstrap), 'envoy.json', problems, notices);
  const specOf = (name) => resources.find((resource) => resource.name === name).spec;
  return { problems, notices, specOf };
}

function treeOf(t, files) {
  const root = scratchFolder(t);
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  return root;
}

test('a disk layer overrides a static one, but for a file that has only comments', (t) => {
  const symlink_root = treeOf(t, {
    'envoy/shop/split/a': '# why\n30\n',
    'envoy/shop/split/b': '# 9\n',
  });
  const { specOf, notices } = translate([
    { static_layer: { split: { a: 5, b: 70 } } },
    { disk_layer: { symlink_root, subdirectory: 'envoy', append_service_cluster: true } },
  ]);
  const weights = specOf('in').routes[0].clusters.map(({ weight }) => weight);
  t.deepEqual(weights, [30, 70]);
  t.regex(notices.join('\n'), /changes to a disk layer after the start/);
});

test('a disk layer with too large a file, or too deep a one, is refused', (t) => {
  const problemOf = (files) =>
    translate([{ disk_layer: { symlink_root: treeOf(t, files) } }]).problems[0];
  t.regex(
    problemOf({ large: 'x'.repeat(65_537) }),
    /disk_layer\.symlink_root: .* has over 65536 bytes/,
  );
  t.regex(problemOf({ [`${'a/'.repeat(16)}key`]: '1' }), /over 16 folders deep/);
});

test('a key gives the same cluster as the field that it stands for', (t) => {
  const static_layer = {
    'circuit_breakers.a.default.max_requests': 3,
    outlier_detection: { consecutive_5xx: 9, base_ejection_time_ms: 7000 },
    'upstream.healthy_panic_threshold': 20,
  };
  const byKeys = translate([{ static_layer }], { outlier_detection: { consecutive_5xx: 2 } });
  const byFields = translate([], {
    circuit_breakers: { thresholds: [{ max_requests: 3 }] },
    outlier_detection: { consecutive_5xx: 9, base_ejection_time: '7s' },
    common_lb_config: { healthy_panic_threshold: { value: 20 } },
  });
  t.deepEqual(byKeys.specOf('a'), byFields.specOf('a'));
  t.notDeepEqual(byKeys.specOf('a'), translate([]).specOf('a'));
});

test("keys set the usual back-off, and a listener's limit on connections", (t) => {
  const static_layer = {
    'upstream.base_retry_backoff_ms': 5,
    'envoy.resource_limits.listener.in.connection_limit': 12,
  };
  const spec = translate([{ static_layer }]).specOf('in');
  t.is(spec.routes[0].retry.backoff, 5);
  t.is(spec.maxConnections, 12);
});

test("a key that chooses between versions of Envoy's code is named in a notice", (t) => {
  const { notices } = translate([{ static_layer: { 'envoy.reloadable_features.some': false } }]);
  t.regex(notices.join('\n'), /the runtime key envoy\.reloadable_features\.some/);
});
