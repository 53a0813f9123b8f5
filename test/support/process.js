// Runs the real `pillion` command, and other programs, for the length of a test.
import { execFile, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { send } from './origin.js';
import { until } from './wire.js';

const PILLION = fileURLToPath(new URL('../../bin/pillion.js', import.meta.url));
const CLEAN_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(OTEL|PILLION)_/.test(name)),
);

export function startProgram(t, [program, ...args], env = {}, stdin = 'ignore') {
  const child = spawn(program, args, {
    env: { ...CLEAN_ENV, ...env },
    stdio: [stdin, 'pipe', 'pipe'],
  });
  const activity = new EventEmitter();
  let output = '';
  let ended = false;
  const exited = once(child, 'close').then(([code]) => {
    ended = true;
    activity.emit('activity');
    return code;
  });
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk;
      activity.emit('activity');
    });
  }
  /** Resolves to the exit code. */
  const stop = (signal = 'SIGTERM') => (child.kill(signal), exited);
  t.teardown(() => stop('SIGKILL'));
  return {
    stop,
    exited,
    pid: child.pid,
    stdin: child.stdin,
    stdout: child.stdout,
    stderr: child.stderr,
    signal: (name) => child.kill(name),
    output: () => output,
    /** The first match in all that it has printed or will print. */
    async printed(pattern) {
      while (!pattern.test(output)) {
        if (ended) throw new Error(`it ended without printing ${pattern}:\n${output}`);
        await once(activity, 'activity');
      }
      return pattern.exec(output);
    },
  };
}

export function startPillion(t, args, env) {
  return startProgram(t, [process.execPath, PILLION, ...args], env);
}

/** Runs a command of Pillion's to its end. */
export function pillion(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [PILLION, ...args], { env: CLEAN_ENV }, (error, stdout, stderr) => {
      resolve({ code: error?.code ?? 0, stdout, stderr });
    });
  });
}

export async function startSidecar(t, args, env) {
  const sidecar = startPillion(t, ['run', '--admin', '127.0.0.1:0', ...args], env);
  const portAfter = async (words) =>
    Number((await sidecar.printed(RegExp(`${words} listening on \\S+:(\\d+)\n`)))[1]);
  const adminPort = await portAfter('admin:');
  const admin = (path, options) => send(adminPort, { path, ...options });
  await sidecar.printed(/sidecar: started/);
  return {
    ...sidecar,
    admin,
    portOf: (listener) => portAfter(`${listener} is`),
    config: async () => JSON.parse((await admin('/config')).body),
    ready: () => until(async () => (await admin('/ready')).status === 200),
  };
}

/** A file's text: listener "in" on a free port, and cluster "app" with server "a" at the address. */
export function simpleYaml(address) {
  return `listeners:
  - { name: in, binds: [{ address: "127.0.0.1:0" }], default_cluster: app }
clusters:
  - { name: app, servers: [{ name: a, address: "${address}" }] }
`;
}
