// The proxies that are compared. Each gets one thread, pooled upstream connections, and the same work.
import { fileURLToPath } from 'node:url';
import { freePort } from '#support/origin.js';
import {
  ENVOY,
  envoyCommand,
  haproxyCommand,
  nginxCommand,
  pillionFile,
} from '#support/peer-configs.js';
import { PROXY_CORE, startServer, tryCommand } from './processes.js';

export const PILLION = [
  process.execPath,
  fileURLToPath(new URL('../../bin/pillion.js', import.meta.url)),
];

function pillion(io) {
  const run = [...PILLION, 'run', '--io', io, '--admin', '127.0.0.1:0'];
  return {
    name: `Pillion (${io})`,
    family: 'pillion',
    versionCommand: [...PILLION, '--version'],
    command: (setup) => [...run, '--config', pillionFile(setup)],
  };
}

/** `version` is null for one that is not installed. */
export const CONTENDERS = [
  pillion('native'),
  pillion('node'),
  {
    name: 'HAProxy',
    family: 'haproxy',
    versionCommand: ['haproxy', '-v'],
    command: haproxyCommand,
  },
  { name: 'nginx', family: 'nginx', versionCommand: ['nginx', '-v'], command: nginxCommand },
  { name: 'Envoy', family: 'envoy', versionCommand: [ENVOY, '--version'], command: envoyCommand },
].map((one) => ({
  ...one,
  version: tryCommand(one.versionCommand)?.match(/\d+\.\d+\.\d+/)?.[0] ?? null,
}));

/**
 * `extra` is more of the listener's configuration, in the contender's own format. `links` is what
 * is spoken on each connection from the client to the origin, with one proxy between each two.
 * The proxies share a core, and are measured as one.
 */
export async function startContender(contender, folder, origin, extra, links = [{}, {}]) {
  const proxies = [];
  for (let at = links.length - 1; at > 0; at--) {
    const port = await freePort();
    const setup = { folder, port, extra, accepts: links[at - 1], calls: links[at] };
    const command = contender.command({ ...setup, origin: proxies[0]?.port ?? origin });
    proxies.unshift(await startServer(PROXY_CORE, command, port));
  }
  const total = (measure) => () => proxies.reduce((sum, proxy) => sum + proxy[measure](), 0);
  return {
    name: contender.name,
    port: proxies[0].port,
    cpuMicroseconds: total('cpuMicroseconds'),
    residentMegabytes: total('residentMegabytes'),
    stop: () => Promise.all(proxies.map((proxy) => proxy.stop())),
  };
}
