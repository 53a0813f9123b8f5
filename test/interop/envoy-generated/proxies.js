// Starts Envoy or Pillion on a bootstrap.
import { setTimeout as pause } from 'node:timers/promises';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { scratchFile } from '#support/files.js';
import { send } from '#support/origin.js';
import { envoyWith } from '#support/peer-configs.js';
import { startPillion, startProgram } from '#support/process.js';
import { ADMIN_PORT, HOST } from './world.js';

const START_PATIENCE = 60_000;

export const ENVOY = {
  name: 'envoy',
  start: (t, file) => startProgram(t, [...envoyWith(file), '--file-flush-interval-msec', '50']),
};

export const PILLION = {
  name: 'pillion',
  start: (t, file) => startPillion(t, ['run', '--envoy-config', file]),
};

export const admin = (path, method = 'GET') => send(ADMIN_PORT, { host: HOST, path, method });

/** What Pillion's translator has against the bootstrap, or ''. It takes no process to find out. */
export function translatorRefusal(bootstrap) {
  const problems = [];
  translateStatic(JSON.stringify(bootstrap), 'envoy.json', problems, []);
  return problems.join('\n');
}

/** Gives the running program, or `{ refusal }` if it has ended by itself. */
export async function startProxy(t, proxy, bootstrap, mustBeReady) {
  const program = proxy.start(t, scratchFile(t, JSON.stringify(bootstrap), 'envoy.json'));
  let hasEnded = false;
  void program.exited.then(() => (hasEnded = true));
  for (const deadline = Date.now() + START_PATIENCE; Date.now() < deadline; await pause(20)) {
    if (hasEnded) return { refusal: program.output().trim().split('\n').at(-1).slice(-600) };
    const answer = await admin('/ready').catch(() => null);
    if (answer?.status === 200 || (answer && !mustBeReady)) return program;
  }
  throw new Error(`${proxy.name} has not become ready:\n${program.output().slice(-2000)}`);
}
