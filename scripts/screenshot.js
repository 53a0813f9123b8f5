// Runs a small mesh on loopback under light traffic, and photographs its status page.
// Usage: node scripts/screenshot.js [FOLDER]. With a folder, it puts more views there.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { openBrowser } from '#support/browser.js';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';

const PICTURE = fileURLToPath(new URL('../docs/status-page.png', import.meta.url));
const PILLION = fileURLToPath(new URL('../bin/pillion.js', import.meta.url));
const SECONDS = 35;
const WARM_UP = 4000;
const TICK = 50;

const cleanups = [];
const scope = { teardown: (cleanup) => cleanups.push(cleanup) };

async function servers(names, latency, errorShare = 0) {
  const started = names.map(async (name) => {
    const { address } = await startOrigin(scope, (request, response) => {
      if (request.url !== '/healthz' && Math.random() < errorShare) response.statusCode = 503;
      setTimeout(() => response.end('ok'), latency * (0.5 + 2 * Math.random() ** 4));
    });
    return { name, address };
  });
  return Promise.all(started);
}

async function mesh() {
  const binds = [{ address: '127.0.0.1:0' }];
  const check = { http: { path: '/healthz' }, interval: '1s' };
  const dead = { name: 'catalog-3', address: `127.0.0.1:${await freePort()}` };
  const [draining] = await servers(['payments-2'], 40);
  const split = [
    { name: 'checkout', weight: 90 },
    { name: 'checkout-canary', weight: 10 },
  ];
  const peers = [];
  for (const name of ['checkout-7d9f4', 'checkout-b21c8'])
    peers.push({ name, address: `127.0.0.1:${await freePort()}` });
  return {
    listeners: [
      {
        name: 'inbound',
        binds,
        http_request: [
          'track-sc0 src table clients',
          'set-header x-client %[src]',
          'deny deny_status 403 if { path_beg /private }',
        ],
        routes: [
          { name: 'cart', match: { path_prefix: '/cart' }, clusters: split },
          { name: 'orders', match: { methods: ['POST'], path: '/orders' }, cluster: 'checkout' },
        ],
      },
      {
        name: 'outbound',
        binds,
        routes: [
          { name: 'catalog', match: { hosts: ['catalog.shop'] }, cluster: 'catalog' },
          { name: 'search', match: { hosts: ['search.shop'] }, cluster: 'catalog' },
          { name: 'payments', match: { hosts: ['payments.shop'] }, cluster: 'payments' },
        ],
      },
    ],
    clusters: [
      { name: 'checkout', servers: await servers(['checkout-1', 'checkout-2'], 12) },
      { name: 'checkout-canary', servers: await servers(['canary-1'], 25, 0.2) },
      {
        name: 'catalog',
        check,
        servers: [...(await servers(['catalog-1', 'catalog-2'], 4)), dead],
      },
      {
        name: 'payments',
        servers: [...(await servers(['payments-1'], 40)), { ...draining, state: 'drain' }],
      },
    ],
    peer_groups: [{ name: 'shop', peers }],
    stick_tables: [
      {
        name: 'clients',
        key_type: 'ipv4',
        expire: '1m',
        store: ['http_req_rate(10s)'],
        peer_group: 'shop',
      },
    ],
  };
}

/** Resolves to the ports of the admin server and the two listeners. */
async function startSidecar() {
  const collector = await startOrigin(scope, '');
  const config = scratchFile(scope, JSON.stringify(await mesh()), 'mesh.json');
  const flags = ['--config', config, '--node-id', 'checkout-7d9f4', '--admin', '127.0.0.1:0'];
  const child = spawn(process.execPath, [PILLION, 'run', ...flags], {
    env: { OTEL_EXPORTER_OTLP_ENDPOINT: `http://${collector.address}` },
  });
  scope.teardown(() => child.kill('SIGKILL'));
  let output = '';
  for await (const [chunk] of on(child.stderr, 'data', { close: ['end'] })) {
    output += chunk;
    const ports = ['admin:', 'inbound is', 'outbound is'].map(
      (words) => RegExp(`${words} listening on \\S+:(\\d+)\n`).exec(output)?.[1],
    );
    if (ports.every(Boolean)) return ports;
  }
  throw new Error(`the sidecar did not start:\n${output}`);
}

function sendTraffic(inbound, outbound) {
  const flows = [
    [45, inbound, { path: '/cart/items' }],
    [8, inbound, { path: '/orders', method: 'POST' }],
    [50, outbound, { headers: { host: 'catalog.shop' } }],
    [14, outbound, { headers: { host: 'search.shop' } }],
    [7, outbound, { headers: { host: 'payments.shop' } }],
  ];
  const timer = setInterval(() => {
    for (const [index, [rate, port, request]] of flows.entries()) {
      const swell = 1 + 0.4 * Math.sin(Date.now() / 3000 + index / 2);
      const due = Math.floor((rate * swell * TICK) / 1000 + Math.random());
      for (let i = 0; i < due; i++) send(port, request).catch(() => {});
    }
  }, TICK);
  scope.teardown(() => clearInterval(timer));
}

async function moreViews(page, folder) {
  await page.fill('[name=url]', 'http://shop.example/cart/items');
  await page.fill('[name=listener]', 'inbound');
  await page.click('#question button');
  await page.click('[data-key="server catalog/catalog-1"]');
  await page.click('#waterfall summary >> nth=-1');
  await page.evaluate('scrollTo(0, 0)');
  await page.emulateMedia({ colorScheme: 'dark' });
  await page.screenshot({ path: join(folder, 'dark.png'), fullPage: true });
  await page.click('#close');
  await page.emulateMedia({ colorScheme: 'light' });
  await page.setViewportSize({ width: 390, height: 800 });
  await page.screenshot({ path: join(folder, 'narrow.png'), fullPage: true });
}

try {
  const [admin, inbound, outbound] = await startSidecar();
  sendTraffic(inbound, outbound);
  const { page } = await openBrowser(scope, { viewport: { width: 1360, height: 985 } });
  await pause(WARM_UP);
  await page.goto(`http://127.0.0.1:${admin}/`);
  await pause(SECONDS * 1000);
  await page.hover('#trace-list');
  await page.click('.trace:has-text("/cart")');
  await page.evaluate('scrollTo(0, 0)');
  await pause(500);
  await page.screenshot({ path: PICTURE });
  if (process.argv[2]) await moreViews(page, process.argv[2]);
} finally {
  for (const cleanup of cleanups.reverse()) await cleanup();
}
