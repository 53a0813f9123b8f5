// A proxy with a CLI socket, and readers of what the CLI says.
import net from 'node:net';
import { join } from 'node:path';
import { startCli } from '#sidecar/haproxy/cli/socket.js';
import { startProxy } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { startOrigin } from '#support/origin.js';
import { Peer } from '#support/wire.js';

export function clientOf(path) {
  const connect = () => new Peer(net.connect(path));
  return { connect, ask: (line) => connect().write(`${line}\n`).rest() };
}

/** Other options are those of `startProxy`. */
export async function startWithCli(t, { handler = 'a', level = 'admin', ...options } = {}) {
  const origin = await startOrigin(t, handler);
  const proxy = await startProxy(t, [origin.address], options);
  const path = join(scratchFolder(t), 'cli');
  const cli = await startCli(proxy.engine, { address: `unix:${path}`, level });
  t.teardown(() => cli.close());
  return { ...proxy, origin, path, ...clientOf(path) };
}

/** The rows of `show stat`, as objects. */
export function rowsOf(csv) {
  const [titles, ...rows] = csv
    .trim()
    .slice(2)
    .split('\n')
    .map((line) => line.split(','));
  return rows.map((row) => Object.fromEntries(titles.map((title, index) => [title, row[index]])));
}
