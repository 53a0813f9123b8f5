import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import test from 'ava';
import { testOnEachDriver } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion, simpleYaml, startPillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

async function startControl(t, file, listen = '127.0.0.1:0') {
  const control = startPillion(t, ['control', '--config', dirname(file), '--listen', listen]);
  return { ...control, address: (await control.printed(/listening on (\S+)\n/))[1] };
}

const canaryYaml = (app, canary) => `listeners:
  - name: inbound
    binds: [{ address: "127.0.0.1:0" }]
    mode: http
    http_request:
      - set-header x-client %[src]
      - deny deny_status 403 if { path_beg /private }
    filters:
      - compression: { algorithms: [gzip] }
    routes:
      - match: { path_prefix: /v2 }
        clusters: [{ name: app, weight: 90 }, { name: canary, weight: 10 }]
    default_cluster: app
clusters:
  - name: app
    balance: roundrobin
    timeouts: { connect: 1s, server: 30s }
    servers:
      - { name: a, address: "${app}" }
  - name: canary
    servers:
      - { name: b, address: "${canary}" }
`;

for (const way of ['file', 'delta', 'sotw']) {
  testOnEachDriver(`rules, compression and a canary split work from ${way}`, async (t, io) => {
    const app = ({ url, headers }, response) =>
      response
        .setHeader('content-type', 'text/plain')
        .end(url === '/client' ? headers['x-client'].repeat(500) : 'a');
    const file = scratchFile(
      t,
      canaryYaml((await startOrigin(t, app)).address, (await startOrigin(t, 'b')).address),
    );
    const source =
      way === 'file'
        ? ['--config', file]
        : ['--xds', way, '--control', (await startControl(t, file)).address];
    const sidecar = await startSidecar(t, [...source, '--io', io]);
    await sidecar.ready();
    const port = await sidecar.portOf('inbound');
    const ten = async (path) =>
      (await Promise.all(Array.from({ length: 10 }, () => send(port, { path }))))
        .map(({ body }) => body)
        .sort()
        .join('');
    t.deepEqual([await ten('/v2/x'), await ten('/')], ['aaaaaaaaab', 'aaaaaaaaaa']);
    t.is((await send(port, { path: '/private' })).status, 403);
    const response = await fetch(`http://127.0.0.1:${port}/client`);
    t.deepEqual(
      [response.headers.get('content-encoding'), await response.text()],
      ['gzip', '127.0.0.1'.repeat(500)],
    );
  });
}

for (const xds of ['delta', 'sotw']) {
  testOnEachDriver(
    `serves through a dead control plane and a restart, and then catches up, by ${xds}`,
    async (t, io) => {
      const file = scratchFile(t, simpleYaml((await startOrigin(t, 'before')).address));
      const control = await startControl(t, file);
      const args = [
        '--control',
        control.address,
        '--state-dir',
        scratchFolder(t),
        '--xds',
        xds,
        '--io',
        io,
        '--log-level',
        'debug',
      ];
      const first = await startSidecar(t, args);
      await first.printed(/saved 3 resources/);
      await control.stop('SIGKILL');
      await first.printed(/no control plane/);
      t.is((await send(await first.portOf('in'))).body, 'before');

      await first.stop('SIGKILL');
      const second = await startSidecar(t, args);
      const port = await second.portOf('in');
      t.is((await second.admin('/ready')).status, 200);
      t.is((await send(port)).body, 'before');
      t.like((await second.config()).control, { connected: false, serving_from: 'snapshot' });

      writeFileSync(
        file,
        simpleYaml((await startOrigin(t, 'after')).address).replace('name: a,', 'name: b,'),
      );
      await startControl(t, file, control.address);
      await until(
        async () =>
          (await second.config()).servers.map(({ resource }) => resource.name).join() === 'app/b',
      );
      t.is((await send(port)).body, 'after');
    },
  );
}

test('status shows who refused what and why, while all else serves', async (t) => {
  const origin = await startOrigin(t);
  const { address } = await startControl(t, scratchFile(t, simpleYaml(origin.address)));
  const sidecar = await startSidecar(t, [
    '--control',
    address,
    '--node-id',
    'web-1',
    '--label',
    'zone=a',
  ]);
  const control = async (...args) =>
    (await pillion('control', ...args, '--control', address)).stdout;
  await sidecar.ready();
  await control(
    'apply',
    scratchFile(t, `listeners: [{ name: taken, binds: [{ address: "${origin.address}" }] }]`),
  );
  await sidecar.printed(/rejected/);
  t.regex(
    await control('status'),
    /^web-1 \(delta, zone=a\)\n(?:.* 0 +ACK\n)* +cluster +1 +ACK\n(?:.*ACK\n)* +listener +2 +NACK\n +listeners\[taken].binds\[0].address: .*in use/,
  );
  t.is((await send(await sidecar.portOf('in'))).body, 'ok');
  await control('delete', 'listener', 'taken');
  t.is(JSON.parse(await control('status', '--json')).sidecars[0].kinds[2].rejections.length, 0);
});
