// A real go-control-plane server of Envoy's resources.
import { buildGo } from './go.js';
import { startProgram } from './process.js';

/** It prints each refusal as "NACK PROTOCOL TYPE: REASON". */
export async function startXdsServer(t, listen = '127.0.0.1:0') {
  const program = await buildGo('test/interop/xds-server');
  const server = startProgram(t, [program, '-listen', listen], {}, 'pipe');
  const [, address] = await server.printed(/listening on (\S+)\n/);
  return {
    ...server,
    address,
    /** Takes `{ version, listeners, routes, clusters, endpoints, secrets }`, in their JSON form. */
    async push(snapshot) {
      server.stdin.write(JSON.stringify(snapshot));
      await server.printed(RegExp(`serving version ${snapshot.version}\\.\n`));
    },
  };
}
