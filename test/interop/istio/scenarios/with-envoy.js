// A mesh in which only some workloads have moved. It comes last, as it starts a second istiod.
import { callUnary } from '#support/grpc.js';
import { STRICT, greeterOf } from '../rig/resources.js';
import { pillionScenario } from '../rig/scenario.js';

pillionScenario(
  'with Envoy: each proxy calls the other over mutual TLS',
  async (t, { mesh, client }) => {
    await mesh.apply(t, STRICT);
    await mesh.addService(t, { name: 'stock' });
    const [stock] = await mesh.addPods(t, { name: 'stock', proxy: 'envoy' });
    for (const [caller, service] of [
      [client, 'stock'],
      [stock, 'web'],
    ]) {
      const { json } = await caller.request(`http://${service}/`);
      t.true(json.headers['x-forwarded-client-cert'].endsWith(`/sa/${caller.name}`));
      t.is(await callUnary(await caller.grpc(t, service), 'hello'), 'hello');
      t.true((await greeterOf(caller, service)).startsWith(service));
    }
  },
);
