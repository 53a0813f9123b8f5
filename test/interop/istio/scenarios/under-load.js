// Changes to the mesh under HTTP, gRPC and WebSocket load. None may fail a request or close a connection.
import { EventEmitter, once } from 'node:events';
import { certificateOf } from '../rig/identity.js';
import { Load } from '../rig/load.js';
import { VERSIONS, resource, statusOf, toVersion, webRoutes } from '../rig/resources.js';
import { CLIENT, SERVER, scenario } from '../rig/scenario.js';

const BOTH = ['web-v1', 'web-v2'];

scenario('under load: certificates rotate', async (t, { mesh }) => {
  // The agent renews after a twentieth of the minute.
  const env = { SECRET_TTL: '60s', SECRET_GRACE_PERIOD_RATIO: '0.95' };
  await mesh.addService(t, { name: 'brief' });
  const [caller, called] = await mesh.addPods(
    t,
    { name: 'caller', proxy: CLIENT, env },
    { name: 'brief', proxy: SERVER, env },
  );
  // Only a new connection shows the certificates of the moment.
  await mesh.addService(t, { name: 'fresh', selector: { app: 'brief' } });
  const trafficPolicy = { connectionPool: { http: { maxRequestsPerConnection: 1 } } };
  await mesh.apply(t, resource('DestinationRule', 'fresh', { host: 'fresh', trafficPolicy }));
  const callerCertificate = async () => {
    const { json } = await caller.request('http://fresh/');
    return /Hash=\w+/.exec(json.headers['x-forwarded-client-cert'])[0];
  };
  const calledCertificate = async () => (await certificateOf(mesh, called)).serialNumber;

  const load = await Load.start(t, caller, 'brief');
  const renewals = async (read) => {
    const seen = new Set([await read()]);
    while (seen.size < 3) {
      await load.proceed();
      seen.add(await read());
    }
  };
  await Promise.all([renewals(callerCertificate), renewals(calledCertificate)]);
  t.deepEqual(await load.proceed(), ['brief']);
});

scenario('under load: a VirtualService changes', async (t, { mesh, client }) => {
  const load = await Load.start(t, client, 'web');
  // A subset must exist before a route names it.
  await mesh.apply(t, VERSIONS);
  for (const version of ['v1', 'v2', 'v1']) {
    await mesh.apply(t, webRoutes({ route: [toVersion(version)] }));
    t.deepEqual(await load.proceed(), [`web-${version}`]);
  }
  await mesh.delete(webRoutes());
  t.deepEqual(await load.proceed(), BOTH);
});

scenario('under load: pods come and go', async (t, { mesh, client }) => {
  const load = await Load.start(t, client, 'web');
  const proxyConfig = { terminationDrainDuration: '3s' };
  const describe = (name) => ({ name, app: 'web', proxy: SERVER, proxyConfig });
  const pods = await mesh.addPods(t, describe('web-a'), describe('web-b'));
  await load.until(() => load.pods.size === 4);
  await Promise.all(pods.map((pod) => mesh.stopPod(pod)));
  t.deepEqual(await load.proceed(), BOTH);
});

scenario('under load: istiod restarts', async (t, { mesh, client, v1 }) => {
  await mesh.apply(t, VERSIONS);
  const load = await Load.start(t, client, 'web');
  const planes = [...new Set([client.istiod, v1.istiod])];
  await Promise.all(planes.map((istiod) => istiod.program.stop('SIGKILL')));
  t.deepEqual(await load.proceed(), BOTH);
  await Promise.all(planes.map((istiod) => istiod.start()));
  await mesh.apply(t, webRoutes({ route: [toVersion('v2')] }));
  t.deepEqual(await load.proceed(), ['web-v2']);
});

scenario(
  'stopping: requests in flight are answered, inbound and outbound',
  async (t, { mesh, client, v1 }) => {
    await mesh.addService(t, { name: 'leaving' });
    // The agent then waits for the last connection, however slow the machine.
    const env = { EXIT_ON_ZERO_ACTIVE_CONNECTIONS: 'true', MINIMUM_DRAIN_DURATION: '1ms' };
    const [leaving] = await mesh.addPods(t, { name: 'leaving', proxy: SERVER, env });
    const hold = async ({ app }) => {
      const arrivals = new EventEmitter();
      app.handle(t, '/held', (_, response) => arrivals.emit('request', response));
      return (await once(arrivals, 'request'))[0];
    };
    const held = Promise.all([hold(leaving), hold(v1)]);
    const answers = Promise.all([
      client.request('http://leaving/held', { method: 'POST' }),
      leaving.request(`http://${v1.address}:8080/held`, { method: 'POST' }),
    ]);
    const responses = await held;

    const stopped = mesh.stopPod(leaving);
    await leaving.agent.printed(/There are still \d+ active connections/);
    t.is(await statusOf(leaving, 'http://web/'), 200);
    for (const response of responses) response.end('done');
    for (const answer of await answers) t.like(answer, { status: 200, body: 'done' });
    await stopped;
    t.regex(leaving.agent.output(), /There are no more active connections/);
  },
);
