import test from 'ava';
import { startWithCli } from '#support/cli.js';
import { send } from '#support/origin.js';

async function start(t) {
  const proxy = await startWithCli(t);
  const httpRequest = [
    'deny if { src -f blocked }',
    'return status 200 content-type text/plain lf-string %[path,map_beg(routes,none)]',
  ];
  await proxy.push({
    patternSets: [{ name: 'routes', entries: [{ key: '/a', value: 'one' }] }, { name: 'blocked' }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], httpRequest }],
  });
  return { ...proxy, get: (path) => send(proxy.portOf('in'), { path }) };
}

test('changes to a map, by key or by reference, reach the next request', async (t) => {
  const { ask, get } = await start(t);
  await ask('add map #0 <<END\n/b two words\n\n/c caf\xc3\xa9\nEND');
  t.is(await ask('show map routes'), '0x1 /a one\n0x2 /b two words\n0x3 /c caf\xc3\xa9\n\n');
  t.is((await get('/c')).body, 'café');
  await ask('set map routes #0x2 changed; del map routes /a');
  t.deepEqual([(await get('/a')).body, (await get('/b')).body], ['none', 'changed']);
  t.is(
    await ask('get map routes /b/x'),
    'type=beg, case=sensitive, found=yes, idx=tree, key="/b", value="changed", type="str"\n\n',
  );
  t.is(
    await ask('clear map routes; add map routes /b new; del map routes #0x2'),
    '\n\nKey not found.\n\n',
  );
  t.regex(await ask('show map blocked'), /^Unknown map identifier/);
});

test('a prepared version has no effect until it replaces the whole map', async (t) => {
  const { ask, get } = await start(t);
  t.regex(await ask('add map @1 routes /b x'), /^Version number in the future/);
  await ask(
    'prepare map routes; prepare map routes; add map @1 routes /b lost; add map @2 routes /b two',
  );
  t.regex(
    await ask('show map'),
    /^0 \(routes\) used by listener in\. curr_ver=0 next_ver=2 entry_cnt=3$/m,
  );
  t.is(await ask('show map @2 routes'), '0x3 /b two\n\n');
  t.is((await get('/b')).body, 'none');
  await ask('commit map @2 routes');
  t.deepEqual([(await get('/a')).body, (await get('/b')).body], ['none', 'two']);
  t.is(await ask('show map @1 routes; commit map @1 routes'), '\nVersion number out of range.\n\n');
});

test('a payload with a bad pattern adds nothing, to a prepared version either', async (t) => {
  const { ask, get } = await start(t);
  await ask('prepare acl blocked');
  for (const set of ['blocked', '@1 blocked'])
    t.regex(
      await ask(`add acl ${set} <<\n127.0.0.0/8\nnonsense\n`),
      /^'nonsense' is not a valid IPv4 or IPv6 address/,
    );
  t.regex(await ask('show acl'), /blocked.*entry_cnt=0/);
  t.is((await get('/')).status, 200);
  await ask('add acl blocked 127.0.0.0/8');
  t.is((await get('/')).status, 403);
  await ask('commit acl @1 blocked');
  t.is((await get('/')).status, 200);
});

test('only a few versions can be filled at once', async (t) => {
  const { ask } = await start(t);
  const fill = (version) => ask(`prepare map routes; add map @${version} routes k v`);
  for (const version of [1, 2, 3, 4]) await fill(version);
  t.regex(await fill(5), /first commit or clear one/);
  t.is(await ask('clear map @1 routes; add map @5 routes k v'), '\n\n');
});
