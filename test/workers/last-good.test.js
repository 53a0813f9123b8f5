// A new worker serves what the others do, not what they have refused or are waiting with.
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import test from 'ava';
import { Resources } from '#sidecar/workers/main/resources.js';
import { startEngine, startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { bodiesOf, meshOf, startWorkers } from '#support/workers.js';

test('a new worker gets the last good copy of a secret whose file is damaged', async (t) => {
  const authority = await Authority.create('mesh');
  const issued = await authority.issue({ names: ['127.0.0.1'] });
  const answer = (_request, response) => response.end('secure');
  const origin = await listen(t, https.createServer(asOptions(issued), answer));
  const file = scratchFile(t, authority.pem, 'ca.pem');
  const mesh = meshOf([origin.address], {
    cluster: { transport: { tls: { ca: 'trust' } } },
    secrets: [{ name: 'trust', ca_file: file }],
  });
  const workers = await startWorkers(t, mesh);
  const [first] = await workers.each();
  writeFileSync(file, 'half written');
  await workers.crash(first.pid);
  t.deepEqual(await bodiesOf(await workers.each()), ['secure', 'secure']);
});

test('a cluster that waits for a secret is saved, and sent, as the copy that serves', async (t) => {
  const origin = await startOrigin(t);
  const { engine, push } = await startProxy(t, [origin.address]);
  const resources = new Resources(engine);
  await push({ clusters: [{ name: 'app', transport: { tls: { ca: 'later' } } }] });
  resources.takeChange();
  for (const changes of [resources.whole(), [{ put: engine.lastGood() }]]) {
    const next = await startEngine(t);
    for (const change of changes) await next.engine.apply({ source: 'control', ...change });
    t.is((await send(next.portOf('in'))).status, 200);
  }
});
