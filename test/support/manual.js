// Runs a haproxy.cfg for a test of what HAProxy's manual says. It runs on Pillion, inside the test's
// process. With HAPROXY set to the path of HAProxy 3.4 it runs on that, which proves the test itself.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { readConfiguration } from '#sidecar/haproxy/process/config.js';
import { Sidecar } from '#sidecar/process/sidecar.js';
import { clientOf } from './cli.js';
import { freePort } from './origin.js';
import { startProgram } from './process.js';
import { startSyslog } from './syslog.js';
import { writeFiles } from './tls-files.js';
import { until } from './wire.js';

const { HAPROXY } = process.env;

// Each sidecar listens for stray exceptions, and a file of tests starts many.
process.setMaxListeners(0);

/** For what Pillion does otherwise on purpose, or what needs its insides. */
export const testOnPillion = HAPROXY ? test.skip : test;

function writeConfig(t, text, files) {
  const folder = writeFiles(t, files);
  const file = join(folder, 'haproxy.cfg');
  writeFileSync(file, `${text.replace(/\bDIR\b/g, folder).trimEnd()}\n`);
  return { folder, file };
}

async function startReference(t, file, ask) {
  const program = startProgram(t, [HAPROXY, '-db', '-f', file]);
  await until(async () => {
    if (program.output().includes('ALERT')) throw new Error(program.output());
    return (await ask('show version')) !== '';
  });
}

async function startOurs(t, file) {
  const sidecar = await Sidecar.start(
    { nodeId: 'test', config: [file], watch: false },
    new Diagnostics(() => {}),
  );
  t.teardown(() => sidecar.stop(0));
}

/**
 * In the text, DIR becomes the folder that holds `files`, and each PORT_NAME a free port, which the
 * result has as `ports.NAME`. SYSLOG becomes the address of a log server, whose lines `nextLog` gives.
 * `ask` sends a line to the CLI.
 */
export async function serve(t, text, files = {}) {
  const ports = {};
  for (const [, name] of text.matchAll(/PORT_(\w+)/g)) ports[name] ??= await freePort();
  const logs = await startSyslog(t);
  const filled = text
    .replace(/PORT_(\w+)/g, (_, name) => ports[name])
    .replace(/\bSYSLOG\b/g, logs.address.replace('udp:', ''));
  const config = `global\n stats socket DIR/cli level admin\n${filled}`;
  const { folder, file } = writeConfig(t, config, files);
  const cli = clientOf(join(folder, 'cli'));
  await (HAPROXY ? startReference(t, file, cli.ask) : startOurs(t, file));
  const nextLog = async () => (await logs.next()).trimEnd();
  return { ports, folder, nextLog, ...cli };
}

/** What `-c` says of the text. */
export async function check(t, text, files = {}) {
  const { file } = writeConfig(t, text, files);
  if (HAPROXY) {
    const { status, stderr } = spawnSync(HAPROXY, ['-c', '-f', file], { encoding: 'utf8' });
    return { valid: status === 0, output: stderr };
  }
  return readConfiguration({ config: [file], switches: new Set() }).then(
    ({ notices }) => ({ valid: true, output: notices.join('\n') }),
    ({ message }) => ({ valid: false, output: message }),
  );
}
