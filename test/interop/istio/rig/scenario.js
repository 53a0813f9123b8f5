// Declares a test that runs in its turn on the one mesh that all scenarios share.
import test, { registerCompletionHandler } from 'ava';
import { Mesh } from './mesh.js';

const { ISTIO_PROXY = 'pillion' } = process.env;
/** The proxy of the pods that call, and of those that are called: 'pillion' or 'envoy'. */
export const CLIENT = process.env.ISTIO_CLIENT ?? ISTIO_PROXY;
export const SERVER = process.env.ISTIO_SERVER ?? ISTIO_PROXY;

const RSA_KEYS = { ECC_SIGNATURE_ALGORITHM: '' };

const mesh = new Mesh();
let standing;

async function startMesh() {
  // The standing pods end with the mesh.
  const always = { teardown() {} };
  await mesh.start();
  await mesh.addService(always, { name: 'web' });
  const [client, v1, v2] = await mesh.addPods(
    always,
    { name: 'client', proxy: CLIENT },
    { name: 'web-v1', app: 'web', version: 'v1', proxy: SERVER, env: RSA_KEYS },
    { name: 'web-v2', app: 'web', version: 'v2', proxy: SERVER, locality: 'east/b/1' },
  );
  return { mesh, client, v1, v2, outside: mesh.outside };
}

test.after.always(() => mesh.stop());
// A socket whose peer has vanished with its namespace hears nothing of that, and would keep this process alive.
registerCompletionHandler(() => process.exit());

function declare(declareTest, title, body) {
  declareTest(title, async (t) => {
    const parts = await (standing ??= startMesh());
    t.timeout(120_000);
    // The scenario before this one has just taken its configuration away.
    await mesh.settle({ forgiving: true });
    for (const pod of mesh.pods) pod.app.requests.length = 0;
    await body(t, parts);
  });
}

/** `body` gets the test, and `{ mesh, client, v1, v2, outside }`. */
export function scenario(title, body) {
  declare(test.serial, title, body);
}

/** A scenario that stock Envoy cannot pass, as it needs Istio's own filters or Pillion's. */
export function pillionScenario(title, body) {
  const applies = CLIENT === 'pillion' && SERVER === 'pillion';
  declare(applies ? test.serial : test.serial.skip, title, body);
}
