import { once } from 'node:events';
import { join } from 'node:path';
import test from 'ava';
import { startCli } from '#sidecar/haproxy/cli/socket.js';
import { clientOf, startWithCli } from '#support/cli.js';
import { testOnEachDriver } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';
import { GET, startScripted } from '#support/wire.js';

test('an added server starts in maintenance, and takes the options of a server line', async (t) => {
  const { ask, port } = await startWithCli(t);
  const { address } = await startOrigin(t, 'b');
  t.is(
    await ask(`add server app/b ${address} weight 8 id 7; disable server app/s0`),
    'New server registered.\n\n\n',
  );
  t.is((await send(port)).status, 503);
  await ask('set server app/#7 state ready');
  t.is((await send(port)).body, 'b');
  t.regex(await ask(`add server app/c ${address} id 7`), /same ID/);
  t.regex(await ask(`add server app/c ${address} wieght 1`), /did you mean "weight"/);
});

test('a weight in percent is of the initial one, which a push replaces', async (t) => {
  const { ask, push, origin } = await startWithCli(t);
  const give = (weight) => push({ servers: [{ name: 'app/s0', address: origin.address, weight }] });
  const after = async (weight) =>
    (await ask(`set weight app/s0 ${weight}; get weight app/s0`)).trim();
  await give(40);
  t.is(await after('50%'), '20 (initial 40)');
  t.is(await after('50%'), '20 (initial 40)');
  t.is(await after('1000%'), '256 (initial 40)');
  t.regex(await after('5 extra'), /^unexpected "extra"\n\n256 /);
  await give(1000);
  t.is(await after('100%'), '1000 (initial 1000)');
});

test('del server refuses a busy server, and wait ends on its deadline or on the drain', async (t) => {
  const { ask, port, origin } = await startWithCli(t, { handler: () => {} });
  const answer = send(port);
  const [, response] = await once(origin.server, 'request');
  t.regex(await ask('del server app/s0'), /^Only servers in maintenance/);
  t.regex(await ask('wait 1h srv-removable app/s0'), /^Failed\. Only servers in maintenance/);
  t.regex(
    await ask('disable server app/s0; del server app/s0; wait 1 srv-removable app/s0'),
    /still has connections.*\n\nWait delay expired/,
  );
  const removal = ask('wait 60s srv-removable app/s0; del server app/s0');
  response.end('done');
  t.is((await answer).body, 'done');
  t.is(await removal, 'Done.\n\nServer deleted.\n\n');
});

test('del server refuses a server that a choice or a fetch names', async (t) => {
  const { ask, push, origin } = await startWithCli(t);
  await push({
    clusters: [
      { name: 'app', useServer: ['chosen if FALSE'], httpRequest: ['deny if { srv_is_up(own) }'] },
      { name: 'other', acls: ['busy srv_conn(app/far) gt 1'] },
    ],
    servers: ['chosen', 'own', 'far', 'fa'].map((name) => ({
      name: `app/${name}`,
      address: origin.address,
      state: 'maint',
    })),
  });
  for (const name of ['chosen', 'own', 'far'])
    t.regex(await ask(`del server app/${name}`), /cannot be removed at runtime/);
  t.is(await ask('del server app/fa'), 'Server deleted.\n\n');
});

testOnEachDriver('streams are listed, and shut down one by one or by server', async (t, io) => {
  const { engine, open } = await startScripted(t, io);
  const path = join(scratchFolder(t), 'cli');
  const cli = await startCli(engine, { address: `unix:${path}`, level: 'admin' });
  t.teardown(() => cli.close());
  const { ask } = clientOf(path);
  const [first, second] = [await open(), await open(GET.replace('/', '/two'))];
  t.regex(
    await ask('show sess server app/s0 show-uri'),
    /^0x0: proto=tcpv4 src=127\S+ fe=in be=app srv=s0 age=0s uri="\/"\n0x1: .* uri="\/two"\n\n$/,
  );
  t.is(await ask('show sess older 5'), '\n');
  await ask('shutdown session 0x0');
  t.is(await first.client.status(), 503);
  t.regex(await ask('show sess all'), /^0x1: .*\n( {2}.*\n)+\n$/);
  await ask('shutdown sessions server app/s0');
  t.is(await second.client.status(), 503);
  t.is(await second.server.rest(), '');
  t.regex(await ask('shutdown session 0x1'), /^No such session/);
});

test('a backend is added from named defaults, published, and deleted step by step', async (t) => {
  const path = join(scratchFolder(t), 'cli');
  const { address } = await startOrigin(t, 'new');
  const config = `defaults marked
    mode http
    http-response set-header x-from defaults
  defaults
    mode http
  frontend in
    bind 127.0.0.1:0
    use_backend %[req.hdr(to)]
    default_backend fixed
  backend fixed\n`;
  const sidecar = await startSidecar(t, [
    '--config',
    scratchFile(t, config, 'a.cfg'),
    '--cli-socket',
    path,
  ]);
  const port = await sidecar.portOf('in');
  const { ask } = clientOf(path);
  const request = () => send(port, { headers: { to: 'late' } });
  t.regex(await ask('add backend late from none'), /Cannot find default proxy/);
  t.regex(await ask('add backend in from marked'), /already used/);
  await ask(`add backend late from marked; add server late/s ${address}; enable server late/s`);
  t.is((await request()).status, 503);
  await ask('publish backend late');
  t.like(await request(), { body: 'new', headers: { 'x-from': 'defaults' } });
  t.regex(await ask('del backend fixed'), /cannot be removed at runtime/);
  t.regex(await ask('del backend late'), /must be unpublished/);
  t.regex(await ask('unpublish backend late; del backend late'), /without server/);
  t.regex(
    await ask(
      'disable server late/s; del server late/s; wait 1s be-removable late; del backend late; show backend',
    ),
    /Done\.\n\nBackend deleted\.\n\n# name\nfixed\n\n$/,
  );
});
