// Runs one haproxy.cfg on Debian's haproxy, or on Pillion.
import { setTimeout as pause } from 'node:timers/promises';
import { scratchFile } from './files.js';
import { accepts, freePort } from './origin.js';
import { startProgram } from './process.js';

export const PROGRAMS = {
  haproxy: ['haproxy', '-n', '256'],
  pillion: [process.execPath, 'bin/pillion.js'],
};

/** Each PORT_NAME in the text becomes a free port, which the result has as `ports.NAME`. */
export async function startConfig(t, program, text, env) {
  const ports = {};
  for (const [, name] of text.matchAll(/PORT_(\w+)/g)) ports[name] ??= await freePort();
  const probe = await freePort();
  const config = `${text.replace(/PORT_(\w+)/g, (_, name) => ports[name])}
    defaults probe
      timeout client 1s
    frontend probe
      bind 127.0.0.1:${probe}
  `.trimEnd();
  const running = startProgram(
    t,
    [...PROGRAMS[program], '-db', '-f', scratchFile(t, `${config}\n`, 'haproxy.cfg')],
    env,
  );
  while (!(await accepts(probe))) {
    if (/ALERT|^pillion: /m.test(running.output())) throw new Error(running.output());
    await pause(20);
  }
  return { ...running, ports };
}
