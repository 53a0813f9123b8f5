import { writeFileSync } from 'node:fs';
import test from 'ava';
import { openBrowser } from '#support/browser.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';

const MARKUP = `<img src=x onerror=alert(1)>"'&amp;`;
const TOKEN = 'correct-horse-battery-staple';
const [LISTENER, ROUTE, CLUSTER, SERVER, TABLE] = ['l', 'r', 'c', 's', 't'].map(
  (letter) => `${letter}<u>"'&amp;<img>`,
);

async function start(t, options) {
  const { address } = await startOrigin(t);
  const config = {
    listeners: [
      {
        name: LISTENER,
        binds: [{ address: '127.0.0.1:0' }],
        http_request: ['deny if { path_beg /private }'],
        routes: [{ name: ROUTE, match: { path_prefix: '/' }, cluster: CLUSTER }],
      },
    ],
    clusters: [
      { name: CLUSTER, servers: [{ name: SERVER, address }] },
      { name: 'other', servers: [{ name: 'spare', address }] },
    ],
    stick_tables: [{ name: TABLE, key_type: 'ipv4' }],
  };
  const file = scratchFile(t, JSON.stringify(config), 'mesh.json');
  const sidecar = await startSidecar(
    t,
    ['--config', file, '--node-id', MARKUP, '--admin-token-file', scratchFile(t, TOKEN, 'token')],
    { OTEL_EXPORTER_OTLP_ENDPOINT: `http://${address}` },
  );
  const port = await sidecar.portOf(LISTENER);
  const [, admin] = await sidecar.printed(/admin: listening on (\S+)/);
  const { page, problems } = await openBrowser(t, options);
  await page.goto(`http://${admin}/`);
  const see = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
  const server = async () =>
    (await sidecar.config()).servers.find(({ resource }) => resource.name.endsWith(SERVER))
      .effective;
  await see('.node.server', SERVER);
  return { sidecar, config, file, port, admin, page, problems, see, server };
}

test.serial(
  'it draws the mesh, its traffic, traces and rejections, and markup stays text',
  async (t) => {
    const { sidecar, config, file, port, page, problems, see } = await start(t);
    await see('#identity', MARKUP);
    await see('.node.listener', LISTENER);
    await see('.node.route', ROUTE);
    await see('.node.cluster', CLUSTER);
    await see('#state td', TABLE);
    t.is(await page.locator('.wire').count(), 4);

    await send(port, { path: '/<u>', headers: { 'user-agent': MARKUP } });
    await see('.node.listener b', /^(?!0\/)[\d.]+\/s$/);
    await see('.node.route b', /^(?!0\/)[\d.]+\/s$/);
    await page.locator('.trace', { hasText: CLUSTER }).click();
    await see('#waterfall summary', SERVER);
    await page.click('#waterfall summary');
    await see('#waterfall dd', '/<u>');

    writeFileSync(file, JSON.stringify({ ...config, clusters: [{ name: 'x', balance: MARKUP }] }));
    sidecar.signal('SIGHUP');
    await see('#configuration .alert', '<img src=x');
    t.is(await page.locator('u, main img, #identity img').count(), 0);
    t.deepEqual(problems, []);

    await sidecar.stop('SIGKILL');
    await see('#alerts', 'Not live');
  },
);

test.serial('the form explains a request, and reports a bad one', async (t) => {
  const { port, page, problems, see } = await start(t);
  const ask = async (url) => {
    await page.fill('[name=url]', url);
    await page.click('#question button');
  };
  await page.fill('[name=headers]', `x-one: 1\nx-note: ${MARKUP}`);
  await ask(`http://shop.example:${port}/cart`);
  await see('#explanation dd', MARKUP);
  await see('#explanation td', SERVER);
  await ask(`http://shop.example:${port}/private`);
  await see('#explanation .alert.warn', '403');
  await ask('<u>');
  await see('#explanation .alert.bad', /./);
  t.is(await page.locator('u, main img').count(), 0);
  t.deepEqual(problems, []);
});

test.serial('on a narrow screen it searches, drains and weighs a server', async (t) => {
  const { page, problems, see, server } = await start(t, { viewport: { width: 360, height: 740 } });
  await page.fill('#search', 's<u>');
  await page.locator('.node', { hasText: 'spare' }).waitFor({ state: 'detached' });
  await page.click('.node.server');
  await page.click('text=Drain');
  await see('.node.server .pill', 'drain');
  t.is((await server()).status, 'drain');
  await page.click('#actions >> text=Ready');
  await see('#outcome', 'state set to ready');
  await page.fill('#weight', '9');
  await page.click('text=Set weight');
  await see('#details-title', 'weight 9');
  t.like(await server(), { status: 'ready', weight: 9 });
  t.is(await page.evaluate('document.documentElement.scrollWidth'), 360);
  t.deepEqual(problems, []);
});

test.serial('behind a proxy it asks for the token', async (t) => {
  const { page, see, server } = await start(t, { extraHTTPHeaders: { via: '1.1 gateway' } });
  await page.locator('.node.server', { hasText: SERVER }).click();
  await page.click('text=Drain');
  await see('#outcome', 'needs the token');
  t.is((await server()).status, 'ready');
  await page.fill('#token', TOKEN);
  await page.click('text=Drain');
  await see('#outcome', 'state set to drain');
  t.is((await server()).status, 'drain');
});

test.serial('a page of another origin can neither read nor change anything', async (t) => {
  const { admin, page, server } = await start(t);
  await page.goto(`http://${(await startOrigin(t)).address}/`);
  const outcomes = await page.evaluate(
    async ([base, body]) => {
      const change = { method: 'POST', body, headers: { 'content-type': 'application/json' } };
      const tries = await Promise.allSettled([
        fetch(`${base}/page/status`),
        fetch(`${base}/servers/state`, change),
        fetch(`${base}/servers/state`, { ...change, mode: 'no-cors' }),
      ]);
      return tries.map(({ status }) => status);
    },
    [`http://${admin}`, JSON.stringify({ server: `${CLUSTER}/${SERVER}`, state: 'maint' })],
  );
  t.deepEqual(outcomes, ['rejected', 'rejected', 'rejected']);
  t.is((await server()).status, 'ready');
});
