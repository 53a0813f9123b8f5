// What Envoy cannot offer: Pillion's own filters in an EnvoyFilter, and a limit that a Deployment shares.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import { setTimeout as pause } from 'node:timers/promises';
import { pillionScenario } from '../rig/scenario.js';

const EXAMPLE = readFileSync(
  new URL('../../../../deploy/istio/rate-limit.yaml', import.meta.url),
  'utf8',
);
const LIMIT = 300;
const OFFERED = 2 * LIMIT;
const CONNECTIONS = 16;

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
  for (const pod of pods) while ((await sessionsOf(pod)) !== pods.length - 1) await pause(500);
}

/** Gives a function that sends one request on a few kept connections, and resolves to its status. */
async function openConnections(t, client) {
  const sockets = [];
  while (sockets.length < CONNECTIONS) sockets.push(await client.connect('web', 80));
  const agent = new http.Agent({ keepAlive: true, maxSockets: CONNECTIONS });
  agent.createConnection = () => sockets.pop();
  t.teardown(() => agent.destroy());
  return async () => {
    const [response] = await once(http.get('http://web/', { agent }), 'response');
    await response.toArray();
    return response.statusCode;
  };
}

/** Gives the number of responses with each status. */
async function offer(send) {
  const counts = {};
  let sent = 0;
  const keepSending = async () => {
    while (sent++ < OFFERED) {
      const status = await send();
      counts[status] = (counts[status] ?? 0) + 1;
    }
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, keepSending));
  return counts;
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
    const counts = await offer(await openConnections(t, client));
    t.log(`${counts[200]} of ${OFFERED} requests were admitted, for a limit of ${LIMIT}`);
    t.deepEqual(Object.keys(counts), ['200', '429']);
    t.true(Math.abs(counts[200] - LIMIT) <= LIMIT / 10);
    t.true(pods.every(({ app }) => app.requests.length > 0));

    await mesh.removePod(pods.pop());
    await whenAllMeet(pods);
  },
);
