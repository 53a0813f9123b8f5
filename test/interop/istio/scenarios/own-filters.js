// What Envoy cannot offer: Pillion's own filters in an EnvoyFilter, and a limit that a Deployment shares.
import { readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { eventually } from '#support/peers.js';
import { pillionScenario } from '../rig/scenario.js';

const EXAMPLE = readFileSync(
  new URL('../../../../deploy/istio/rate-limit.yaml', import.meta.url),
  'utf8',
);
const LIMIT = 100;
const OFFERED = 250;
const SECONDS = 10;

const POLICIES = `
  kind: PeerAuthentication
  metadata: { name: strict }
  spec: { mtls: { mode: STRICT } }
  ---
  kind: AuthorizationPolicy
  metadata: { name: only-get }
  spec: { rules: [{ to: [{ operation: { methods: [GET] } }] }] }`;

async function sessionsOf(pod) {
  const { body } = await pod.admin('/metrics');
  return body.match(/^pillion_peer_connected\{.*\} 1$/gm)?.length ?? 0;
}

async function whenAllMeet(pods) {
  for (const pod of pods) await eventually(async () => (await sessionsOf(pod)) === pods.length - 1);
}

/** Sends at a steady rate, and gives the number of responses with each status and the seconds taken. */
async function offer(client, seconds) {
  const start = performance.now();
  const statuses = {};
  const requests = [];
  while (requests.length < OFFERED * seconds) {
    while (requests.length < (OFFERED * (performance.now() - start)) / 1000)
      requests.push(client.request('http://web/'));
    await pause(10);
  }
  for (const { status } of await Promise.all(requests))
    statuses[status] = (statuses[status] ?? 0) + 1;
  return { statuses, seconds: (performance.now() - start) / 1000 };
}

pillionScenario(
  'own filters: five pods share the limit of the example',
  async (t, { mesh, client, v1, v2 }) => {
    await mesh.apply(t, POLICIES, EXAMPLE);
    const more = [3, 4, 5].map((number) => ({
      name: `web-${number}`,
      app: 'web',
      proxy: 'pillion',
    }));
    const pods = [v1, v2, ...(await mesh.addPods(t, ...more))];
    await whenAllMeet(pods);
    // The first second's allowance is there at once.
    await offer(client, 2);
    const { statuses, seconds } = await offer(client, SECONDS);
    const rate = statuses[200] / seconds;
    t.log(`${rate.toFixed(1)} of ${OFFERED} requests a second were admitted`);
    t.deepEqual(Object.keys(statuses), ['200', '429']);
    t.true(Math.abs(rate - LIMIT) <= LIMIT / 10, `${rate} a second`);
    t.true(pods.every(({ app }) => app.requests.length > 0));

    await mesh.removePod(pods.pop());
    await whenAllMeet(pods);
  },
);
