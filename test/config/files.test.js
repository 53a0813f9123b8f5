import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { FileSource, loadChecked } from '#sidecar/config/file-source.js';
import { toYaml } from '#sidecar/config/yaml.js';
import { startEngine } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { simpleYaml } from '#support/process.js';
import { until } from '#support/wire.js';

const CLEAN = simpleYaml('127.0.0.1:81');

async function load(t, content, name) {
  const file = scratchFile(t, content, name);
  const { resources, problems } = await loadChecked([file], 'whole');
  return {
    resources,
    specs: resources.map(({ spec }) => spec),
    problems: problems.map((line) => line.replaceAll(file, 'F')),
  };
}

test('a file means the same however it was saved', async (t) => {
  const { specs, resources } = await load(t, CLEAN);
  t.deepEqual(specs.at(-1), { name: 'app/a', address: '127.0.0.1:81' });
  const utf16 = Buffer.from(`\ufeff${CLEAN}`, 'utf16le');
  const json = {
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: '127.0.0.1:81' }],
  };
  for (const content of [
    `\ufeff${CLEAN}`,
    utf16,
    Buffer.from(utf16).swap16(),
    CLEAN.replaceAll('\n', '\r\n').trimEnd(),
    `---\n${CLEAN.replace('clusters', '---\nclusters')}---\n`,
    `x-base: &base { default_cluster: app }\n${CLEAN.replace('default_cluster: app', '<<: *base')}`,
    JSON.stringify(json, null, '\t'),
    toYaml(resources),
  ]) {
    t.like(await load(t, content), { specs, problems: [] });
  }
});

test('every fault of a file is reported, with line, column and cause', async (t) => {
  const yaml = `clusters:
  - name: app
    balance: round-robbin
    timeouts: { connect: 5 }
    servers:
      - { name: a, adress: "a:1" }
      - { name: a, weight: -1 }
listners: []
`;
  t.deepEqual((await load(t, yaml)).problems, [
    'F:3:5  clusters[app].balance: unknown value "round-robbin"; did you mean "roundrobin"?',
    'F:4:17  clusters[app].timeouts.connect: "5" is not a duration; give a number and a unit, as in 250ms, 5s or 2m',
    'F:6:20  servers[app/a].adress: unknown key; did you mean "address"?',
    'F:7:20  servers[app/a].weight: must be a whole number from 0 to 4294967295, not "-1"',
    'F:8:1  unknown key "listners"; did you mean "listeners"?',
    'F:7:11  servers[app/a].name: is already defined at F:6:9',
  ]);
});

test('other bad files name their cause', async (t) => {
  const levels = Array.from(
    { length: 9 },
    (_, n) => `x-${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`,
  );
  for (const [content, expected] of [
    [CLEAN.replace('cluster: app', 'cluster: ap'), /^F:2:54 .*no cluster "ap"; did you mean "app"/],
    ['listeners:\n\t- name: a\n', /^F:2:1 {2}Tabs/],
    ['- a\n', /^F:1:1 {2}expected a mapping/],
    [Buffer.from('\nx-a: caf\xe9\n', 'latin1'), /line 2 is not valid UTF-8/],
    [`selector: {}\n${CLEAN}`, /control stub's files only/],
    [`x-0: &a0 [1]\n${levels.join('\n')}`, /aliases expand/],
  ]) {
    t.regex((await load(t, content)).problems[0], expected);
  }
});

test('follows a ConfigMap as its symlink is swapped, and serves on through a bad version', async (t) => {
  const folder = scratchFolder(t);
  let count = 0;
  const publish = (yaml) => {
    const version = `..v${++count}`;
    mkdirSync(join(folder, version));
    writeFileSync(join(folder, version, 'mesh.yaml'), yaml);
    symlinkSync(version, join(folder, '..next'));
    renameSync(join(folder, '..next'), join(folder, '..data'));
  };
  publish(simpleYaml((await startOrigin(t, 'first')).address));
  symlinkSync('..data/mesh.yaml', join(folder, 'mesh.yaml'));
  const { engine, messages, portOf } = await startEngine(t);
  const source = new FileSource([folder], engine, 'whole', engine.diagnostics);
  t.teardown(() => source.close());
  await source.start();

  for (const bad of ['clusters: [', '']) {
    publish(bad);
    await source.reload();
    t.regex(messages.at(-1), /last good configuration keeps serving/);
    t.is((await send(portOf('in'))).body, 'first');
  }
  publish(simpleYaml((await startOrigin(t, 'second')).address));
  await until(() => messages.includes('info config: the files are applied'));
  t.is((await send(portOf('in'))).body, 'second');
});
