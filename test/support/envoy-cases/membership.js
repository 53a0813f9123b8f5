// Checked endpoints that come and go, and which of them count as a loss to their priority.
import { renameSync, writeFileSync } from 'node:fs';
import { at } from '../envoy.js';
import { scratchFile } from '../files.js';
import { send, startOrigin } from '../origin.js';
import { until } from '../wire.js';
import { http, serve } from './rig.js';

const ASSIGNMENT = 'type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment';
const LEAVING = { 'x-envoy-immediate-health-check-fail': 'true' };
const CHECK = {
  timeout: '60s',
  interval: '600s',
  no_traffic_interval: '600s',
  healthy_threshold: 1,
  unhealthy_threshold: 1,
  http_health_check: { path: '/health' },
};

function documentOf(priorities) {
  const endpoints = priorities.map((origins, priority) => ({
    priority,
    lb_endpoints: origins.map(({ port }) => ({ endpoint: { address: at(port) } })),
  }));
  return JSON.stringify({ resources: [{ '@type': ASSIGNMENT, cluster_name: 'eds', endpoints }] });
}

/** Serves a cluster whose endpoints, listed by priority, `assign` replaces. */
async function serveChecked(t, start, priorities, fields) {
  const path = scratchFile(t, documentOf(priorities), 'endpoints.json');
  const checked = {
    name: 'eds',
    type: 'EDS',
    eds_cluster_config: { eds_config: { path_config_source: { path } } },
    health_checks: [CHECK],
    ...fields,
  };
  const routes = [{ match: { prefix: '/' }, route: { cluster: 'eds' } }];
  const { out } = await serve(t, start, { out: http({ routes }) }, { clusters: [checked] });
  return {
    assign(next) {
      writeFileSync(`${path}.new`, documentOf(next));
      renameSync(`${path}.new`, path);
    },
    /** Who answers, of so many requests that a share of a half cannot be missed. */
    async answering(path = '/') {
      const names = new Set();
      for (let sent = 0; sent < 40; sent++) names.add((await send(out, { path })).body);
      return [...names].sort().join(' ');
    },
  };
}

/** Two new endpoints have joined "main", and their first checks are in `held`. "spare" has the next priority. */
async function serveGrowing(t, start, ignore_new_hosts_until_first_hc) {
  const [main, spare] = [await startOrigin(t, 'main'), await startOrigin(t, 'spare')];
  const held = [];
  const hold = (_, response) => held.push(response);
  const added = [await startOrigin(t, hold), await startOrigin(t, hold)];
  const common_lb_config = { ignore_new_hosts_until_first_hc };
  const { assign, answering } = await serveChecked(t, start, [[main], [spare]], {
    common_lb_config,
  });
  await until(async () => (await answering()) === 'main');
  assign([[main, ...added], [spare]]);
  await until(() => held.length === 2);
  return { held, answering };
}

export function membershipCases(test, start) {
  test('with ignore_new_hosts_until_first_hc, traffic spills over only once new endpoints have failed', async (t) => {
    const { held, answering } = await serveGrowing(t, start, true);
    t.is(await answering(), 'main');
    for (const response of held) response.writeHead(503).end();
    await until(async () => (await answering()) === 'main spare');
  });

  test('without ignore_new_hosts_until_first_hc, new endpoints are a loss', async (t) => {
    const { answering } = await serveGrowing(t, start, false);
    await t.notThrowsAsync(until(async () => (await answering()) === 'main spare'));
  });

  test('endpoints that ask to leave in a failed check bring on no spill-over', async (t) => {
    const [main, spare] = [await startOrigin(t, 'main'), await startOrigin(t, 'spare')];
    let isLeaving = false;
    const leave = ({ url }, response) => {
      if (isLeaving && url === '/health') response.writeHead(503, LEAVING);
      response.end('leaving');
    };
    const leaving = [await startOrigin(t, leave), await startOrigin(t, leave)];
    const health_checks = [{ ...CHECK, interval: '0.05s', no_traffic_interval: '0.05s' }];
    const priorities = [[main, ...leaving], [spare]];
    const { answering } = await serveChecked(t, start, priorities, { health_checks });
    await until(async () => (await answering()) === 'leaving main');
    isLeaving = true;
    await until(async () => !(await answering()).includes('leaving'));
    t.is(await answering(), 'main');
  });

  test('endpoints that ask to leave in a response bring on no spill-over', async (t) => {
    const [main, spare] = [await startOrigin(t, 'main'), await startOrigin(t, 'spare')];
    const asked = new Set();
    const leave = ({ url, socket }, response) => {
      if (url === '/leave') asked.add(socket.localPort);
      response.writeHead(200, url === '/leave' ? LEAVING : {}).end('leaving');
    };
    const leaving = [await startOrigin(t, leave), await startOrigin(t, leave)];
    const { answering } = await serveChecked(t, start, [[main, ...leaving], [spare]]);
    await until(async () => (await answering('/leave')) === 'main' && asked.size === 2);
    t.is(await answering(), 'main');
  });

  test('with ignore_health_on_host_removal, a removed endpoint goes though it is healthy', async (t) => {
    const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const fields = { ignore_health_on_host_removal: true };
    const { assign, answering } = await serveChecked(t, start, [[a, b]], fields);
    await until(async () => (await answering()) === 'a b');
    assign([[a]]);
    await t.notThrowsAsync(until(async () => (await answering()) === 'a'));
  });
}
