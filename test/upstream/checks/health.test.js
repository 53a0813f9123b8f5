import { once } from 'node:events';
import test from 'ava';
import { startChecked, startRaw } from '#support/checks.js';
import { startWithCli } from '#support/cli.js';
import { send, startOrigin } from '#support/origin.js';
import { startSyslog } from '#support/syslog.js';
import { until } from '#support/wire.js';

/** An origin that answers with `reply.status`, and never answers "/slow". */
async function startSwitched(t, check, cluster) {
  const reply = { status: 200 };
  const origin = await startOrigin(
    t,
    ({ url }, response) => url === '/slow' || response.writeHead(reply.status).end(),
  );
  const checked = await startChecked(t, origin.address, {
    check: { http: {}, ...check },
    ...cluster,
  });
  const after = async (status) => {
    reply.status = status;
    await checked.next();
    return checked.server.status;
  };
  return { ...checked, origin, reply, after };
}

test('a server goes down after fall failures in a row, and up after rise passes', async (t) => {
  const { after, server } = await startSwitched(t, { rise: 2, fall: 2 });
  const seen = [];
  for (const status of [200, 500, 200, 500, 500, 200, 500, 200, 200])
    seen.push(await after(status));
  t.is(seen.join(' '), 'ready ready ready ready down down down down ready');
  t.is(server.health.downs, 1);
});

test('health survives updates, and a changed address moves the checks', async (t) => {
  const { after, server, push, next } = await startSwitched(t);
  t.is(await after(500), 'down');
  await push({ clusters: [{ name: 'app', check: { http: {}, rise: 1 } }] });
  const { address } = await startOrigin(t);
  await push({ servers: [{ name: 'app/s0', address }] });
  t.is(server.status, 'down');
  await next();
  t.is(server.status, 'ready');
});

test('a server that loses its check comes up', async (t) => {
  const { server, push } = await startSwitched(t, { initial: 'fully_down' });
  t.is(server.status, 'down');
  await push({ clusters: [{ name: 'app' }] });
  t.like(server, { status: 'ready', health: { check: null } });
});

test('a 404 drains a server that is up, and does not raise one that is down', async (t) => {
  const { after } = await startSwitched(t, { http: { drainOnNotFound: true }, rise: 1, fall: 1 });
  const seen = [await after(404), await after(200), await after(500), await after(404)];
  t.deepEqual(seen, ['drain', 'ready', 'down', 'down']);
});

test('trackers follow along a chain, and a ring holds nobody down', async (t) => {
  const { after, push, server, origin } = await startSwitched(t, { rise: 1, fall: 1 });
  const tracker = (name, track, state) => ({
    name: `app/${name}`,
    address: origin.address,
    track,
    ...(state && { state }),
  });
  const statusOf = (name) => server.cluster.servers.get(name).status;
  await push({ servers: [tracker('far', 'near'), tracker('near', 'app/s0')] });
  await after(500);
  t.is(statusOf('far'), 'down');
  await after(200);
  t.is(statusOf('far'), 'ready');
  await push({ servers: [tracker('near', 'far', 'maint')] });
  await push({ servers: [tracker('near', 'far')] });
  t.deepEqual([statusOf('near'), statusOf('far')], ['ready', 'ready']);
});

test('errors of real traffic take a server down, and its streams end', async (t) => {
  const check = { observe: { errorLimit: 2, onError: 'mark_down' }, endStreamsOnDown: true };
  const { port, reply, server, origin, clock } = await startSwitched(t, check);
  const slow = send(port, { path: '/slow' });
  await once(origin.server, 'request');
  reply.status = 500;
  await send(port);
  t.is(server.status, 'ready');
  await send(port);
  t.like(server, { status: 'down', health: { check: { status: 'HANA' } } });
  clock.advance(1);
  t.is((await slow).status, 503);
});

test('an agent sets weight, limit and state, and its absence changes nothing', async (t) => {
  const lines = ['50% maxconn:7 drain\n', 'maint\n', 'ready down #full\n'];
  const agent = await startRaw(t, (socket) => socket.end(lines.shift()));
  const { server, next } = await startChecked(t, '127.0.0.1:9', { agent: { port: agent.port } });
  await next();
  t.like(server, { weight: 0.5, limit: 7, status: 'drain' });
  await next();
  t.is(server.status, 'maint');
  await next();
  t.is(server.status, 'down');
  agent.stop();
  t.is((await next()).status, 'L4CON');
  t.like(server, { weight: 0.5, status: 'down' });
});

test('the state log tells of checks and changes', async (t) => {
  const { address, next } = await startSyslog(t);
  const stateLog = { targets: [{ address, header: 'raw' }], checks: true };
  await (await startSwitched(t, {}, { stateLog })).after(500);
  t.regex(await next(), /^Health check for server app\/s0 failed, .*code: 500.* 0\/2 DOWN/);
  t.regex(await next(), /^Server app\/s0 is DOWN\. 0 active/);
  t.regex(await next(), /^backend app has no server available/);
});

test('the CLI adds a server with a check, starts it, moves it and forces it', async (t) => {
  const { ask, engine, origin } = await startWithCli(t);
  await ask('add server app/new 127.0.0.1:9 check inter 10ms init-state fully-down');
  const server = engine.clusters.running.get('app').servers.get('new');
  await ask(`set server app/new check-port ${origin.port}; enable server app/new`);
  t.like(server, { status: 'down', health: { check: { enabled: false, port: origin.port } } });
  await ask('enable health app/new');
  await until(() => server.up);
  await ask('disable health app/new; set server app/new health down');
  t.is(server.status, 'down');
  t.regex(await ask('enable agent app/new'), /not configured/);
});
