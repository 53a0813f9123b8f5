// Runs an engine with one pushed Lua script.
import { startEngine } from '#support/engine.js';
import { startOrigin } from '#support/origin.js';

/** The script is called "test". `listener` and `script` add to their specs. */
export async function startLua(t, source, listener, { script, handler, more, ...options } = {}) {
  const origin = await startOrigin(t, handler);
  const proxy = await startEngine(t, { allowLua: true, ...options });
  await proxy.push({
    luaScripts: [{ name: 'test', source, ...script }],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: `127.0.0.1:${origin.port}` }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
    ...more,
  });
  return { ...proxy, origin, port: proxy.portOf('in') };
}

/** Source for an action "run", which answers with what its body returns. */
export function answering(body) {
  return `local function run(txn) ${body} end
    core.register_action("run", { "http-req" }, function(txn)
      txn:done { body = tostring(run(txn)) }
    end)`;
}

export const RUN = { httpRequest: ['lua.run if { path /run }'] };
