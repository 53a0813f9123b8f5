// The master CLI, which needs a process of its own.
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { startPillion, startProgram } from '#support/process.js';
import { writeFiles } from '#support/tls-files.js';
import { until } from '#support/wire.js';

const { HAPROXY } = process.env;

const CONFIG = `defaults
  timeout client 5s
  timeout server 5s
  timeout connect 5s
listen in
  bind DIR/in
`;

/** Each line with its whole reply, in which PID stands for the worker's. */
const EXCHANGES = [
  [
    'show cli level; operator; show cli level; @1 show cli level; user; reload',
    'admin\n\noperator\n\noperator\n\nPermission denied\n\n',
  ],
  ['@1 echo a\\;b; @master echo c; @ echo d; @!PID echo e', 'a;b\n\nc\n\nd\n\ne\n\n'],
  ['@1; echo a; @2 echo b; echo c', "a\n\nCan't find the target PID matching the prefix '@2'\n"],
  ['@@1 operator; show cli level', '\noperator\n\n'],
  ['user; @@1 show cli level', 'user\n\n'],
  ['@@7 echo a', "Can't find the target PID matching the prefix '@@7'\n"],
  [
    'prompt\n@1\necho a\n@\nexpert-mode on\nexperimental-mode on\nmcli-debug-mode on',
    'master> PID> a\n\nPID> master> master(e)> master(xe)> master(xed)> ',
  ],
];

test('the master answers, leads to its worker, and reports on reloads', async (t) => {
  const folder = writeFiles(t, { 'a.cfg': '' });
  const [file, socket] = [join(folder, 'a.cfg'), join(folder, 'master')];
  appendFileSync(file, CONFIG.replace('DIR', folder));
  const args = ['-W', '-S', `${socket},mode,600`, '-f', file];
  const master = HAPROXY ? startProgram(t, [HAPROXY, ...args]) : startPillion(t, args);
  t.teardown(() => master.stop());
  await master.printed(/Loading success|started as/);
  const { connect } = clientOf(socket);
  const ask = (line) => {
    const client = connect().write(`${line}\n`);
    client.socket.end();
    return client.rest();
  };
  const processes = await ask('show proc');
  t.regex(processes, /^#<PID> {10}<type> {10}<reloads> {7}<uptime> {8}<version> {6}\n/);
  t.regex(processes, RegExp(`\n${master.pid} +master +0 \\[failed: 0] +0d00h0\\dm\\d\\ds `));
  const [, pid] = /# workers\n(\d+) +worker +0 /.exec(processes);
  for (const [line, reply] of EXCHANGES) {
    const answer = await ask(line.replace('PID', pid));
    t.is(answer.replace(/> \n$/, '> '), reply.replace(/PID>/g, `${pid}>`), line);
  }
  t.regex(await ask('@1 show info'), RegExp(`^Pid: ${pid}$`, 'm'));
  t.regex(await ask('prompt\n@@1\necho a'), /a\n\n.*master> /s);
  for (const line of ['show startup-logs', '@1 show startup-logs'])
    t.regex(await ask(line), /^\[NOTICE] {3}\(\d+\) : Loading success.$/m);

  t.regex(await ask('reload; echo ignored'), /^Success=1\n--\n(\[.*\n)+\n$/);
  appendFileSync(file, '  nonsense\n');
  await until(async () => /master +1 /.test(await ask('show proc')));
  t.regex(await ask('reload'), /^Success=0\n--\n.*\[ALERT][^\n]*a.cfg:7/s);
  await until(async () => /master +2 \[failed: 1]/.test(await ask('show proc')));
  t.regex(await ask('show startup-logs'), /nonsense/);
  t.regex(await ask('prompt'), /^master\[ReloadFailed]> /);
});
