// Runs an engine inside the test's own process, on each socket driver.
import test from 'ava';
import '#sidecar/cli/parts.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { describeRejection, KINDS } from '#sidecar/model/resource.js';
import { loadAddon } from '#sidecar/net/native/addon.js';
import { Engine } from '#sidecar/runtime/engine.js';

function nativeLoads() {
  try {
    return loadAddon() !== undefined;
  } catch (error) {
    // Without a C compiler there is only the portable driver. CI must have both.
    if (process.env.CI) throw error;
    return false;
  }
}

export const DRIVERS = nativeLoads() ? ['native', 'node'] : ['node'];

/** Declares the test once for each driver. `body` gets the driver's name after `t`. */
export function testOnEachDriver(title, body) {
  for (const io of DRIVERS) test(`${title} (${io})`, (t) => body(t, io));
}

/** Resources from `{ listeners: [spec], clusters: [spec], servers: [spec] }`. */
export function resources(specs) {
  return Object.entries(KINDS).flatMap(([kind, { plural }]) =>
    (specs[plural] ?? []).map((spec) => ({ kind, name: spec.name, spec })),
  );
}

/** An empty engine that closes with the test. `messages` collects its diagnostics. */
export async function startEngine(t, options = {}) {
  const messages = [];
  const diagnostics = new Diagnostics((level, part, text) =>
    messages.push(`${level} ${part}: ${text}`),
  );
  const engine = await Engine.create({ diagnostics, ...options });
  t.teardown(() => engine.close());
  return {
    engine,
    messages,
    /** Applies specs as the control plane would, and throws if any is rejected. */
    async push(specs, remove = []) {
      const rejections = await engine.apply({ source: 'control', put: resources(specs), remove });
      if (rejections.length > 0) throw new Error(rejections.map(describeRejection).join('\n'));
    },
    portOf: (listener) => engine.listeners.addresses(listener)[0].port,
  };
}

/**
 * An engine with listener "in" on a free port, and cluster "app" with a server "s0", "s1"... at each
 * of `addresses`. `listener` and `cluster` add to their specs; other options go to the engine.
 */
export async function startProxy(t, addresses, { listener, cluster, ...options } = {}) {
  const proxy = await startEngine(t, options);
  await proxy.push({
    clusters: [{ name: 'app', ...cluster }],
    servers: addresses.map((address, index) => ({ name: `app/s${index}`, address })),
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
  });
  return { ...proxy, port: proxy.portOf('in') };
}
