import { spawnSync } from 'node:child_process';
import test from 'ava';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { rewrite } from '#sidecar/cli/inject/rewrite.js';
import { scratchFile } from '#support/files.js';
import { pillion } from '#support/process.js';
import { podTemplate, WORKLOADS } from '#support/workloads.js';

const OPTIONS = {
  image: 'pillion:1',
  control: 'control:18000',
  intercept: true,
  uid: 1337,
  health: '0.0.0.0:15021',
  cpu: '100m',
  memory: 256,
};
const inject = (text, options) => rewrite(text, 'app.yaml', { ...OPTIONS, ...options }).text;
const names = (list) => list?.map(({ name }) => name);
const specOf = (text, options) => parse(inject(text, options)).spec;

function pod(spec = {}, metadata = {}) {
  const containers = [{ name: 'app', image: 'app:1' }];
  return stringify({
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name: 'web', ...metadata },
    spec: { containers, ...spec },
  });
}

for (const workload of WORKLOADS) {
  test(`a ${workload.kind} gets the sidecar once, and loses it again`, (t) => {
    const text = stringify(workload);
    const injected = inject(text);
    const { spec } = podTemplate(parse(injected));
    t.deepEqual(names(spec.initContainers), ['pillion-intercept', 'pillion']);
    t.deepEqual(spec.containers, podTemplate(workload).spec.containers);
    t.true(spec.initContainers[1].args.includes('--label=app=web'));
    t.is(inject(injected), injected);
    t.is(inject(injected, { remove: true }), text);
  });
}

test('the sidecar is native, confined and probed, and starts before other init containers', (t) => {
  const spec = specOf(
    pod({ initContainers: [{ name: 'migrate' }], terminationGracePeriodSeconds: 60 }),
  );
  t.deepEqual(names(spec.initContainers), ['pillion-intercept', 'pillion', 'migrate']);
  const [interceptor, sidecar] = spec.initContainers;
  t.deepEqual(interceptor.securityContext.capabilities, { drop: ['ALL'], add: ['NET_ADMIN'] });
  t.true(interceptor.args.includes('--exclude-inbound-ports=15021'));
  t.like(sidecar, {
    restartPolicy: 'Always',
    startupProbe: { httpGet: { path: '/ready', port: 15021 } },
    readinessProbe: { httpGet: { path: '/ready', port: 15021 } },
    livenessProbe: { httpGet: { path: '/live', port: 15021 } },
    resources: { limits: { memory: '256Mi' } },
    securityContext: { runAsNonRoot: true, runAsUser: 1337, readOnlyRootFilesystem: true },
  });
  t.true(sidecar.args.includes('--drain-timeout=55s'));
  t.deepEqual(names(sidecar.volumeMounts), names(spec.volumes));
});

test('injecting again with other flags replaces what was there', (t) => {
  const options = { image: 'pillion:2', intercept: false };
  t.is(inject(inject(pod(), { configMap: 'mesh' }), options), inject(pod(), options));
});

const COMMENTED = `# Licence
---
kind:    ConfigMap   # odd spacing
apiVersion: v1
data: {a: "1",   b: 'x'}
---
# The pod
apiVersion: v1
kind: Pod
metadata:
  name: web # its name
  creationTimestamp:
  labels: &labels
    day: '2026-01-01'
  annotations: *labels
spec:
  enableServiceLinks: no

  initContainers:
  # Runs first
  - name: migrate
  containers:
  - name: app
    args:
    - |
      echo one
      echo two
    - ${'long '.repeat(40)}line
  volumes:
  - name: keys
    secret:
      defaultMode: 0400
      optional: ~
# The end
---
---
apiVersion: batch.example/v1
kind: Job
spec: {template: {spec: {containers: [{name: other}]}}}
`;

for (const [endings, text] of [
  ['LF', COMMENTED],
  ['CRLF', COMMENTED.replaceAll('\n', '\r\n')],
]) {
  test(`it only adds lines: comments, octal modes and other documents stay (${endings})`, (t) => {
    const injected = inject(text);
    const missing = text.split('\n');
    for (const line of injected.split('\n')) if (line === missing[0]) missing.shift();
    t.deepEqual(missing, []);
    t.regex(injected, /# Runs first\s+- name: migrate/);
    t.is(injected.match(/name: pillion-intercept/g).length, 1);
    t.is(inject(injected, { remove: true }), text);
  });
}

test('lists, flow style, empty fields and JSON are injected', (t) => {
  const list = { apiVersion: 'v1', kind: 'List', items: WORKLOADS };
  const expected = WORKLOADS.map((workload) => parse(inject(stringify(workload))));
  t.deepEqual(JSON.parse(inject(JSON.stringify(list))).items, expected);
  t.deepEqual(parse(inject(stringify(list, { collectionStyle: 'flow' }))).items, expected);
  t.deepEqual(specOf(pod({ volumes: null, initContainers: [] })), specOf(pod()));
  const typed = { apiVersion: 'v1', kind: 'PodList', items: [{ spec: parse(pod()).spec }] };
  t.deepEqual(parse(inject(stringify(typed))).items[0].spec, specOf(pod()));
});

test('values that YAML 1.1 would take for something else stay strings', (t) => {
  const env = { A: 'off', B: '0644', C: '', D: '1e3', E: 'a: b #c', F: '0o17' };
  const text = inject(pod(), { env, cpu: '1' });
  for (const version of ['1.1', '1.2']) {
    const found = parse(text, { version }).spec.initContainers[1].env.slice(3);
    t.deepEqual(Object.fromEntries(found.map(({ name, value }) => [name, value])), env);
  }
});

test('the annotation opts out, on the workload or its pod, and undoes an injection', (t) => {
  const annotations = { 'pillion/inject': 'false' };
  const text = pod({ hostNetwork: true }, { annotations });
  t.is(inject(text), text);
  const deployment = parse(inject(stringify(WORKLOADS.find(({ kind }) => kind === 'Deployment'))));
  deployment.metadata.annotations = annotations;
  t.is(specOf(stringify(deployment)).template.spec.initContainers, undefined);
  deployment.spec.template.metadata.annotations = { 'pillion/inject': 'true' };
  t.is(specOf(stringify(deployment)).template.spec.initContainers.length, 2);
});

test('annotations add to the excluded ports and ranges', (t) => {
  const annotations = {
    'pillion/exclude-inbound-ports': '8081, 9000-9100',
    'pillion/exclude-outbound-ranges': '10.0.0.0/8,fd00::/8',
  };
  const spec = specOf(pod({}, { annotations }), { excludeInboundPorts: ['22'] });
  t.deepEqual(spec.initContainers[0].args.slice(-2), [
    '--exclude-inbound-ports=15021,22,8081,9000-9100',
    '--exclude-outbound-ranges=10.0.0.0/8,fd00::/8',
  ]);
});

test("a state volume of the user's own is used, and outlasts removal", (t) => {
  const volumes = [{ name: 'pillion-state', persistentVolumeClaim: { claimName: 'state' } }];
  t.deepEqual(specOf(pod({ volumes })).volumes, volumes);
  t.deepEqual(specOf(inject(pod({ volumes })), { remove: true }).volumes, volumes);
  const set = structuredClone(WORKLOADS.find(({ kind }) => kind === 'StatefulSet'));
  set.spec.volumeClaimTemplates = [{ metadata: { name: 'pillion-state' } }];
  t.is(specOf(stringify(set)).template.spec.volumes, undefined);
});

const asSidecar = { securityContext: { runAsUser: 1337 } };
const annotated = (key, value) => pod({}, { annotations: { [`pillion/${key}`]: value } });

for (const [title, text, message] of [
  ['hostNetwork', pod({ hostNetwork: true }), /^app.yaml:9:16 {2}Pod\/web spec.hostNetwork: inter/],
  ["the pod's uid", pod(asSidecar), /spec.securityContext.runAsUser: container "app" has/],
  [
    "an init container's uid",
    pod({ initContainers: [{ name: 'migrate', ...asSidecar }] }),
    /initContainers\[0\].securityContext.runAsUser: container "migrate" has/,
  ],
  [
    'a port of the sidecar',
    pod({ containers: [{ name: 'app', ports: [{ containerPort: 15006 }] }] }),
    /containerPort: the sidecar listens on port 15006/,
  ],
  ['its name', pod({ initContainers: [{ name: 'pillion' }] }), /needs the name "pillion"/],
  ['Windows', pod({ os: { name: 'windows' } }), /spec.os.name: .* Linux/],
  ['no containers', pod({ containers: [] }), /has no containers/],
  ['a wrong shape', pod({ volumes: 'none' }), /spec.volumes: must be a list/],
  ['a bare false', annotated('inject', false), /pillion\/inject: must be a string/],
  ['an unclear opt-out', annotated('inject', 'no'), /must be 'true' or 'false', not "no"/],
  ['a misspelt annotation', annotated('injct', 'false'), /pillion\/injct: unknown annotation/],
  ['a bad port', annotated('exclude-inbound-ports', '80,http'), /"http" is not a port/],
  ['an alias', `x: &v []\n${pod()}  volumes: *v\n`, /spec.volumes: is shared/],
  ['an anchor in use', `${pod()}  volumes: &v []\nx: *v\n`, /spec.volumes: is shared/],
  ['a merged spec', `x: &s { volumes: [] }\n${pod()}  <<: *s\n`, /spec: is shared/],
  ['broken YAML', `${pod()}---\na: [\n`, /^app.yaml:11:1 /],
]) {
  test(`it refuses ${title}`, (t) => void t.throws(() => inject(text), { message }));
}

test('without interception, the host network and the uid are no obstacle', (t) => {
  const spec = specOf(pod({ hostNetwork: true, ...asSidecar }), { intercept: false });
  t.deepEqual(names(spec.initContainers), ['pillion']);
});

test('the command reads standard input, and applies its flags', (t) => {
  const flags =
    '--image=mesh/p:2 --config-map=mesh --uid=7 --memory=1Gi --health=[::]:9 --env=A=b=c';
  const { status, stdout, stderr } = spawnSync(
    process.execPath,
    ['bin/pillion.js', 'inject', '-', ...flags.split(' ')],
    { input: `${pod()}---\n${pod({}, { name: 'two' })}`, encoding: 'utf8' },
  );
  t.is(status, 0);
  t.is(stderr, 'pillion: Pod/web: injected\npillion: Pod/two: injected\n');
  const { initContainers, volumes } = parseAllDocuments(stdout)[1].toJS().spec;
  t.deepEqual(initContainers[0].args.slice(-2), ['--uid=7', '--exclude-inbound-ports=9']);
  t.like(initContainers[1], { image: 'mesh/p:2', securityContext: { runAsUser: 7 } });
  t.deepEqual(initContainers[1].env.slice(2), [
    { name: 'NODE_OPTIONS', value: '--max-old-space-size=768' },
    { name: 'A', value: 'b=c' },
  ]);
  t.deepEqual(volumes[1], { name: 'pillion-config', configMap: { name: 'mesh' } });
});

test('the command reports every refusal, and prints no YAML', async (t) => {
  const file = scratchFile(t, [pod(), pod({ hostNetwork: true }), pod(asSidecar)].join('---\n'));
  const { code, stdout, stderr } = await pillion('inject', file, '--control=control:1');
  t.deepEqual([code, stdout], [1, '']);
  t.regex(stderr, /^.*:18:16 .*hostNetwork.*\n.*runAsUser.*\n$/);
});

for (const [flags, message] of [
  [[], /give --control or --config-map/],
  [['--remove'], /absent.yaml {2}cannot be read/],
  [['--uid=0'], /user id from 1/],
  [['--memory=64Mi'], /at least 128Mi/],
  [['--health=127.0.0.1:15021'], /kubelet cannot reach/],
  [['--exclude-outbound-ranges=10.0.0.0/33'], /is not a range/],
  [['--control=c:1', '--no-intercept', '--exclude-inbound-ports=22'], /no meaning/],
]) {
  test(`the command says what is wrong with: inject absent.yaml ${flags.join(' ')}`, async (t) => {
    const { code, stderr } = await pillion('inject', 'absent.yaml', ...flags);
    t.is(code, 1);
    t.regex(stderr, message);
  });
}
