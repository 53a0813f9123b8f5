// What `check` says of a bootstrap file: every fault, each at its own place, and nothing that only follows from one.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { documentOf } from '#sidecar/envoy/config/bootstrap.js';
import { MAX_FAULTS } from '#sidecar/envoy/config/faults.js';
import { cluster, listener, manager } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';

const TYPES = 'type.googleapis.com/envoy.extensions';
const MANAGER = `${TYPES}.filters.network.http_connection_manager.v3.HttpConnectionManager`;

async function check(t, text, name = 'envoy.yaml') {
  return loadChecked([scratchFile(t, text, name)], 'whole');
}

/** As "LINE:COLUMN FIELD: REASON", with the last step of the path alone. */
function brief(line) {
  return line.replace(/^\S*?:(\d+:\d+) {2}(?:\S*\.)?(\S+): /, '$1 $2: ');
}

const FAULTY = `node: { id: a, colour: red }
static_resources:
  listeners:
    - name: in
      adress: {}
      filter_chains:
        - filters:
            - name: manager
              typed_config:
                "@type": ${MANAGER}
                stat_prefix: in
                codecType: HTTP9
                route_config:
                  virtual_hosts:
                    - name: gone
                      domains: "*"
                      routes:
                        - match: { prefx: /a }
                          route: { cluster: app, timeout: soon }
                        - match: { prefix: /b }
                          route: { cluster: gone }
                        - just text
                        - match: { prefix: /c }
                          non_forwarding_action: {}
                        - match: { prefix: /d }
                          route: { cluster: gone }
                http_filters:
                  - { name: a, typed_config: { "@type": example.First } }
                  - { name: b, typed_config: { "@type": example.Second } }
                  - { name: c, typed_config: { "@type": ${TYPES}.filters.http.router.v3.Router } }
    - name: other
      address: { socket_address: { address: 127.0.0.1, port_value: -1 } }
      filter_chains:
        - filters:
            - { name: a, typed_config: { "@type": ${TYPES}.filters.network.rbac.v3.RBAC, stat_prefix: a } }
            - { name: b, typed_config: { "@type": example.Third } }
          transport_socket: { name: c, typed_config: { "@type": example.Fourth } }
  clusters:
    - name: app
      connect_timeout: 5
      lrs_server: { self: {} }
    - name: app
`;

test('every fault is reported once, in the order of the file', async (t) => {
  const { problems } = await check(t, FAULTY);
  t.deepEqual(
    problems.map(brief).map((line) => line.replace(/(; did|, as in).*|^\S+yaml:/, '')),
    [
      '1:16 colour: unknown key',
      '5:7 adress: unknown key',
      '12:17 codec_type: unknown value "HTTP9"',
      '18:36 prefx: unknown key',
      '19:50 timeout: "soon" is not seconds',
      '21:36 cluster: there is no cluster "gone"',
      '22:27 routes[2]: must be a mapping',
      '24:27 non_forwarding_action: is not supported',
      '26:36 cluster: there is no cluster "gone"',
      '28:32 typed_config: example.First is not supported',
      '29:32 typed_config: example.Second is not supported',
      '32:56 port_value: -1 is below 0',
      '36:26 typed_config: example.Third is not supported',
      '37:40 typed_config: example.Fourth is not supported',
      '40:7 connect_timeout: "5" is not seconds',
      '41:7 lrs_server: is not supported',
      '42:7  the name "app" is given twice',
    ],
  );
});

test("what only the engine refuses is reported too, at Envoy's field", async (t) => {
  const route = (regex) => ({ match: { safe_regex: { regex } }, route: { cluster: 'app' } });
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes: ['a(', 'b', 'c['].map(route) }];
  const listeners = [listener('in', 1, manager({ route_config: { virtual_hosts } }))];
  const json = { static_resources: { listeners, clusters: [cluster('app', [1])] } };
  const { problems } = await check(t, JSON.stringify(json, null, 1));
  const fields = problems.map((line) => /routes\[\d]\S+/.exec(line)?.[0]);
  t.deepEqual(fields, ['routes[0].match.safe_regex.regex:', 'routes[2].match.safe_regex.regex:']);
});

test('an unclosed bracket or quote is reported where the text broke off', async (t) => {
  for (const value of ['[a', '"a'])
    t.regex(
      String((await check(t, `static_resources:\n  clusters: ${value}\nnode: {}`)).problems),
      /yaml:[23]:/,
    );
});

test('a file with very many faults gets the first of them, and is told so', async (t) => {
  const clusters = Array.from({ length: 150 }, (_, at) => `  - { name: c${at}, lrs_server: {} }`);
  const { problems } = await check(t, `static_resources:\n  clusters:\n${clusters.join('\n')}`);
  t.is(problems.length, MAX_FAULTS + 1);
  t.is(problems.at(-1), `only the first ${MAX_FAULTS} faults are shown`);
});

test('a notice has its place and path', async (t) => {
  const text =
    'flags_path: /a\nstatic_resources:\n  clusters:\n  - name: app\n    track_cluster_stats: {}';
  const { notices } = await check(t, text);
  t.deepEqual(
    notices.map((line) => line.replace(/^\S+yaml:/, '')),
    [
      '1:1  flags_path: accepted, and without effect here: flags_path',
      '5:5  cluster[app].track_cluster_stats: accepted, and without effect here: track_cluster_stats',
    ],
  );
});

const FORMATS = {
  'envoy.yaml': (name) =>
    `# caf\xe9\nstatic_resources: # \xe9t\xe9\n  clusters: [{ name: ${name} }]`,
  'mesh.yaml': (name) =>
    `# caf\xe9\nclusters: # \xe9t\xe9\n- { name: ${name}, may_be_empty: true }`,
  'haproxy.cfg': (name) => `# caf\xe9\nlisten a # \xe9t\xe9\n  description ${name}\n  bind :1`,
};

for (const [file, textOf] of Object.entries(FORMATS)) {
  test(`Latin-1 in ${file} is a fault only outside a comment`, async (t) => {
    const problemsOf = async (name) =>
      (await check(t, Buffer.from(textOf(name), 'latin1'), file)).problems;
    t.deepEqual(await problemsOf('app'), []);
    t.regex(String(await problemsOf('"a #\xe9"')), /line 3 is not valid UTF-8/);
  });
}

/** YAML that Envoy 1.40 takes, and what it makes of it. */
const SPELLINGS = [
  ['!ignore shared: &id a\nnode: { id: *id }', { node: { id: 'a' } }],
  ['node: { id: a, id: b }', { node: { id: 'b' } }],
  [
    'node: { id: 1.10, cluster: 123456789012345678 }',
    { node: { id: '1.10', cluster: '123456789012345678' } },
  ],
  [
    'node: { metadata: { a: 1.0, b: 010, c: 0x10 } }',
    { node: { metadata: { a: '1.0', b: 8, c: 16 } } },
  ],
  ['node:\n  id: "a"#tight', { node: { id: 'a' } }],
  [
    'node:\n  client_features: [\n"a",\n\n b\n]\n  id: c',
    { node: { client_features: ['a', 'b'], id: 'c' } },
  ],
  ['node:\n  id: "a\nb\n\n c"', { node: { id: 'a b\nc' } }],
  ['enableDispatcherStats: Yes', { enable_dispatcher_stats: true }],
  ['enable_dispatcher_stats: off', {}],
  ['stats_server_version_override: {}', { stats_server_version_override: 0 }],
  ['stats_flush_interval: { seconds: 1, nanos: 5000000 }', { stats_flush_interval: 1005 }],
  ['node: { client_features: [[a]] }', { node: { client_features: ['a'] } }],
  [
    'dynamic_resources: { ads_config: { api_type: "2" } }',
    { dynamic_resources: { ads_config: { api_type: 'GRPC' } } },
  ],
];

test('YAML means what it means to Envoy', (t) => {
  for (const [text, expected] of SPELLINGS) {
    const { message, faults } = documentOf(text, 'envoy.yaml');
    t.deepEqual(faults, [], text);
    t.deepEqual(message, { '@type': 'envoy.config.bootstrap.v3.Bootstrap', ...expected }, text);
  }
});
