// Starts Pillion with Envoy's command line, as pilot-agent does.
import { at } from './envoy.js';
import { scratchFile } from './files.js';
import { send } from './origin.js';
import { startPillion } from './process.js';

export function bootstrapFile(t, fields) {
  const bootstrap = { node: { id: 'one' }, admin: { address: at(0) }, ...fields };
  return scratchFile(t, JSON.stringify(bootstrap, null, 2));
}

export async function startAsEnvoy(t, fields, flags = [], env = {}) {
  const proxy = startPillion(t, ['-c', bootstrapFile(t, fields), ...flags], env);
  const portAfter = async (words) =>
    Number((await proxy.printed(RegExp(`${words} listening on \\S+:(\\d+)\n`)))[1]);
  const adminPort = await portAfter('admin:');
  await proxy.printed(/sidecar: started/);
  const get = (path, options) => send(adminPort, { path, ...options });
  return {
    ...proxy,
    get,
    text: async (path) => (await get(path)).body,
    json: async (path) => JSON.parse((await get(path)).body),
    post: (path, options) => get(path, { method: 'POST', ...options }),
    portOf: (listener) => portAfter(`${listener} is`),
  };
}
