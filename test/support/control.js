// Control planes and xDS clients inside the test's own process.
import { ControlStub } from '#control-stub/stub.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { ControlSource } from '#sidecar/discovery/control-source.js';
import { startEngine } from './engine.js';

export async function startStub(t, options = {}) {
  const diagnostics = new Diagnostics(() => {});
  const stub = await ControlStub.start({
    config: [],
    listen: '127.0.0.1:0',
    diagnostics,
    ...options,
  });
  t.teardown(() => stub.close());
  return stub;
}

/** An engine that follows the control plane at `address`. */
export async function startFollower(t, address, { clock, ...options } = {}) {
  const started = await startEngine(t, { clock });
  const source = new ControlSource(started.engine, {
    address,
    nodeId: 'one',
    protocol: 'delta',
    ...options,
  });
  t.teardown(() => source.close());
  await source.start();
  const names = () => [...started.engine.store.all()].map(({ resource }) => resource.name);
  return { ...started, source, names };
}
