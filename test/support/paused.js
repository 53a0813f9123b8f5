// Pauses a request in a filter, so that the configuration can change under it.
import { resources, startEngine } from './engine.js';
import { startHeldOrigins } from './held-origins.js';
import { ManualClock } from './manual-clock.js';
import { send, startOrigin } from './origin.js';
import { until } from './wire.js';

const HOUR = 3_600_000;
const PATIENT = { server: HOUR, connect: HOUR };

/** Requests for "/paused" wait in a filter. `listener` and `more` add to the listener and the other resources. */
function meshOf(origins, cluster, listener = {}, more = {}) {
  const check = { externalAuthorization: { cluster: 'policy', timeout: HOUR } };
  return {
    clusters: [{ name: 'policy', timeouts: PATIENT }, { name: cluster }],
    servers: [
      { name: 'policy/s', address: origins.policy.address },
      { name: `${cluster}/s`, address: origins.plain.address },
    ],
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        defaultCluster: cluster,
        ...listener,
        filters: [check, ...(listener.filters ?? [])],
      },
    ],
    ...more,
  };
}

/** One request is paused under the first configuration. */
export async function startPaused(t, listener, more, options) {
  const origins = { ...(await startHeldOrigins(t)), plain: await startOrigin(t) };
  const clock = new ManualClock();
  const proxy = await startEngine(t, { clock, ...options });
  const become = async (...given) => {
    const put = resources(meshOf(origins, ...given));
    t.deepEqual(await proxy.engine.apply({ source: 'control', complete: true, put }), []);
  };
  await become('blue', listener, more);
  const port = proxy.portOf('in');
  const paused = send(port, { path: '/paused', headers: { 'x-to': 'blue' } });
  await until(() => origins.held.length === 1);
  return { ...proxy, clock, port, become, finish: () => (origins.letGo(), paused) };
}
