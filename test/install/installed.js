// Installs Pillion outside the checkout, and has it do its main job there.
import { execFile } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { scratchFolder } from '#support/files.js';
import { startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startProgram } from '#support/process.js';
import { startSpanSink } from '#support/spans.js';
import { Peer } from '#support/wire.js';

/** `npm run` tells its children of this checkout, which a user's shell would not. */
const USER_ENV = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_local|config_loglevel)/.test(name),
  ),
);

export async function run(cwd, [program, ...args], env = {}) {
  return (await promisify(execFile)(program, args, { cwd, env: { ...USER_ENV, ...env } })).stdout;
}

/** A folder that every user can read, until the process ends. */
export function publicFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'pillion-install-'));
  chmodSync(folder, 0o755);
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Installs into a new prefix, or a new project without `--global`. Returns the path of the commands. */
export async function install(args, env) {
  const folder = publicFolder();
  const quiet = ['--prefer-offline', '--no-audit', '--no-fund'];
  await run(folder, ['npm', 'install', '--prefix', folder, ...quiet, ...args], env);
  return join(folder, args.includes('--global') ? 'bin' : 'node_modules/.bin');
}

async function writeMesh(t, origin) {
  const authority = await Authority.create('ca');
  const issued = await authority.issue({ names: ['127.0.0.1'] });
  const folder = scratchFolder(t);
  const [file, state] = [join(folder, 'mesh.yaml'), join(folder, 'state')];
  writeFileSync(
    file,
    `secrets: [${JSON.stringify({ name: 'own', ...issued })}]
listeners:
  - name: in
    binds: [{ address: '127.0.0.1:0', tls: { certificates: [{ secret: own }] } }]
    http_request: ['deny if { path_beg /private }', 'set-header x-client %[src]']
    default_cluster: app
clusters: [{ name: app, servers: [{ name: a, address: '${origin.address}' }] }]
`,
  );
  mkdirSync(state);
  chmodSync(folder, 0o755);
  chmodSync(state, 0o777);
  return { file, state, ca: authority.pem };
}

/** Proxies with TLS, rules and tracing: from a file, from a file with workers, and from the control stub. */
export async function doMainJob(t, command, driver = 'native') {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.end(`hello ${headers['x-client']}`),
  );
  const { file, state, ca } = await writeMesh(t, origin);
  const stub = startProgram(t, [
    ...command,
    'control',
    '--config',
    file,
    '--listen',
    '127.0.0.1:0',
  ]);
  const [control] = await stub.printed(/127\.0\.0\.1:\d+(?=\s)/);

  for (const flags of [
    ['--config', file],
    // Workers need the addon.
    ...(driver === 'native' ? [['--config', file, '--workers', '2']] : []),
    ['--control', control, '--state-dir', state],
  ]) {
    const { url, spans } = await startSpanSink(t);
    const sidecar = startProgram(t, [...command, 'run', '--admin', '127.0.0.1:0', ...flags], {
      OTEL_EXPORTER_OTLP_ENDPOINT: url,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    });
    t.is((await sidecar.printed(/started as .* on the (\w+) driver/))[1], driver);
    const [, port] = await sidecar.printed(/ in is listening on \S+:(\d+)\n/);
    const [, admin] = await sidecar.printed(/admin: listening on (\S+)\n/);
    const get = (path) =>
      new Peer(tls.connect({ host: '127.0.0.1', port: Number(port), ca }))
        .write(`GET ${path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n`)
        .rest();
    t.regex(await get('/'), /^HTTP\/1.1 200 .*hello 127\.0\.0\.1$/s);
    t.regex(await get('/private'), /^HTTP\/1.1 403 /);
    t.regex(await (await fetch(`http://${admin}/`)).text(), /<script/);
    t.is(await sidecar.stop(), 0);
    const statuses = spans
      .filter(({ parentSpanId }) => !parentSpanId)
      .map(({ attributes }) => Number(attributes['http.response.status_code']));
    t.deepEqual(statuses.sort(), [200, 403]);
    t.notRegex(sidecar.output(), /warn|error/i);
  }
}
