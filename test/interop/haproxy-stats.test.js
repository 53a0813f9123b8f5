// The stats page and the exporter, beside HAProxy's, and as promtool and Chromium see them.
import { execFileSync, spawnSync } from 'node:child_process';
import test from 'ava';
import { chromium } from 'playwright-core';
import { startConfig } from '#support/haproxy.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

async function start(t, program) {
  const { address } = await startOrigin(t);
  const { ports } = await startConfig(
    t,
    program,
    `defaults
      mode http
      timeout client 5s
      timeout server 5s
      timeout connect 5s
      stats auth set:aside
    frontend in
      bind 127.0.0.1:PORT_IN name main
      option socket-stats
      http-request use-service prometheus-exporter if { path /metrics }
      stats admin if TRUE
      stats show-legends
      stats show-node shop-1
      stats refresh 1m
      default_backend app
    backend app
      balance roundrobin
      stick-table type ip size 10
      server a ${address} check maxconn 7
      server b ${address} disabled
      server c ${address} backup weight 3`,
  );
  for (const path of ['/1', '/2', '/3']) await send(ports.IN, { path });
  const metrics = async () => (await send(ports.IN, { path: '/metrics' })).body;
  await until(async () => /L4OK"} 1/.test(await metrics()));
  return { port: ports.IN, metrics };
}

function seriesOf(text) {
  // HAProxy has no series for the binds of a frontend without `option socket-stats`.
  return new Map(
    [...text.matchAll(/^(haproxy(?!_listener.*probe)\S+) (\S+)$/gm)].map(([, name, value]) => [
      name,
      Number(value),
    ]),
  );
}

test.serial("each series is one of HAProxy's, and promtool parses them", async (t) => {
  const [ours, theirs] = await Promise.all(
    ['pillion', 'haproxy'].map(async (one) => (await start(t, one)).metrics()),
  );
  // Debian's HAProxy does not count a bind's connections.
  const isNewer = (name) => /build_info|listener_connections_total/.test(name);
  const [mine, known] = [seriesOf(ours), seriesOf(theirs)];
  t.true(mine.size > 250);
  t.deepEqual(
    [...mine.keys()].filter((name) => !known.has(name) && !isNewer(name)),
    [],
  );
  const types = ours.match(/^# TYPE haproxy_(?!resolver).*/gm);
  t.deepEqual(
    types.filter((line) => !theirs.includes(line) && !isNewer(line)),
    [],
  );
  const steady =
    /_status|loadbalanced|weight|_servers|sticktable|server_(limit_sess|queue_limit|(sessions|http_responses)_total)/;
  for (const [name, value] of mine) if (steady.test(name)) t.is(value, known.get(name), name);
  const { status, stderr } = spawnSync('promtool', ['check', 'metrics'], { input: ours });
  t.is(status, 0, String(stderr));
});

test.serial('forms get the same redirects', async (t) => {
  const both = [await start(t, 'pillion'), await start(t, 'haproxy')];
  for (const body of [
    'b=app&s=a&action=drain',
    'b=app&s=a&s=z&action=ready',
    'b=app&s=z&action=ready',
    'b=z&s=a&action=ready',
    'b=app&s=a&action=z',
    'b=app&action=ready',
    'b=app&s=a&action=arunn',
    'b=app&s=a&action=hdown',
    'b=app&s=a&action=dhlth',
    'b=%232&s=c&action=maint',
  ]) {
    const request = { method: 'POST', path: '/haproxy?stats;up;norefresh', body };
    const [ours, theirs] = await Promise.all(both.map(({ port }) => send(port, request)));
    t.deepEqual([ours.status, ours.headers.location], [303, theirs.headers.location], body);
  }
});

test.serial('Chromium drains a server and filters the page, within its policy', async (t) => {
  const { port } = await start(t, 'pillion');
  const browser = await chromium.launch({
    executablePath: String(execFileSync('which', ['chromium'])).trim(),
    // The browser's own services must reach nothing.
    args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
  t.teardown(() => browser.close());
  const page = await browser.newPage();
  const complaints = [];
  page.on('console', (message) => complaints.push(message.text()));
  await page.goto(`http://127.0.0.1:${port}/haproxy?stats`);
  await page.check('[name=s][value=c]');
  await page.selectOption('[name=action]', 'drain');
  await page.click('button');
  t.is(await page.textContent('[role=status]'), 'The change has been made.');
  t.is(await page.textContent('tr:has([value=c]) .state'), 'DRAIN');
  await page.fill('[name=scope]', 'app');
  await page.press('[name=scope]', 'Enter');
  await page.waitForURL(/scope=app/);
  t.deepEqual(await page.locator('h2').allTextContents(), ['app cluster']);
  t.deepEqual(complaints, []);
});
