import { writeFileSync } from 'node:fs';
import test from 'ava';
import fc from 'fast-check';
import { loadChecked } from '#sidecar/config/file-source.js';
import { Lookup, PatternSet } from '#sidecar/rules/patterns/set.js';
import { scratchFile } from '#support/files.js';
import { send } from '#support/origin.js';
import { startRules } from '#support/rules.js';

const mapOf = (name, pairs) => ({ name, entries: pairs.map(([key, value]) => ({ key, value })) });

test('a map gives the longest prefix or network, and otherwise its earliest match', async (t) => {
  const patternSets = [
    mapOf('text', [
      ['/a', 'short'],
      ['/a/b', 'long'],
      ['c', 'first'],
      ['/c', 'second'],
    ]),
    mapOf('nets', [
      ['10.0.0.0/8', '8'],
      ['10.1.0.0/16', '16'],
      ['fd00::/8', '6'],
    ]),
    mapOf('re', [['^/(\\w+)/(\\w+)', '\\2-\\1']]),
  ];
  const format =
    '%[path,map_beg(text)] %[path,map_end(text,none)] %[path,map_beg_key(text)] %[path,map_regm(re)] %[hdr(ip),map_ip_int(nets,-1),add(1)]';
  const { seen } = await startRules(
    t,
    { httpRequest: [`set-header x "${format}"`] },
    {},
    { patternSets },
  );
  t.is((await seen({ path: '/a/b/c', headers: { ip: '10.1.2.3' } })).x, 'long first /a/b b-a 17');
  t.is((await seen({ path: '/a/x', headers: { ip: 'fd00::1' } })).x, 'short none /a x-a 7');
  t.is((await seen({ path: '/a/x', headers: { ip: '11.0.0.1' } })).x, 'short none /a x-a 0');
});

test('an index that is edited finds what a scan of the entries would', (t) => {
  const word = fc.stringMatching(/^[ab]{0,4}$/);
  const scans = {
    str: (entries, text) => entries.find(({ key }) => key === text),
    end: (entries, text) => entries.find(({ key }) => text.endsWith(key)),
    sub: (entries, text) => entries.find(({ key }) => text.includes(key)),
    beg: (entries, text) =>
      entries
        .toSorted((a, b) => b.key.length - a.key.length)
        .find(({ key }) => text.startsWith(key)),
  };
  const property = fc.property(
    fc.constantFrom(...Object.keys(scans)),
    fc.array(fc.tuple(fc.boolean(), word, word)),
    (method, steps) => {
      const set = new PatternSet();
      const index = set.index(new Lookup(method, false, null));
      for (const [adds, key, probe] of steps) {
        if (adds) set.add(key, '');
        else
          set
            .withKey(key)
            .slice(0, 1)
            .forEach((entry) => set.remove(entry));
        t.is(index.find(probe), scans[method]([...set.entries], probe));
      }
    },
  );
  fc.assert(property, { seed: 3 });
});

test('a new version of a list takes effect at once, and one that a rule cannot read is refused', async (t) => {
  const list = (...patterns) => ({ patternSets: [{ name: 'banned', patterns }] });
  const { port, push } = await startRules(
    t,
    { httpRequest: ['deny if { src -f banned }'] },
    {},
    list('10.0.0.0/8'),
  );
  t.is((await send(port)).status, 200);
  await push(list('127.0.0.0/8'));
  t.is((await send(port)).status, 403);
  await t.throwsAsync(push(list('10.0.0.1', 'ten')), {
    message:
      'pattern_sets[banned]: listener "in" cannot use it: entry 2: "ten" is not an IP address or network',
  });
  await push({}, [{ kind: 'patternSet', name: 'banned' }]);
  t.is((await send(port)).status, 403, 'a deleted set stays while a rule names it');
});

for (const owner of ['listener', 'cluster']) {
  test(`a ${owner} waits for the pattern set that it names, while its old version serves`, async (t) => {
    const { port, push, engine } = await startRules(t);
    const { spec } = engine.store.get(owner, owner === 'cluster' ? 'app' : 'in');
    await push({ [`${owner}s`]: [{ ...spec, httpRequest: ['deny if { path -i -f later }'] }] });
    t.is((await send(port, { path: '/A' })).status, 200);
    await push({ patternSets: [{ name: 'later', patterns: ['/a'] }] });
    t.is((await send(port, { path: '/A' })).status, 403);
  });
}

test('rules edit sets until the next version comes, and pass over a sample that does not fit', async (t) => {
  const httpRequest = [
    'set-map(m) %[urlp(k)] %[urlp(v)] if { path /set }',
    'del-map(m) %[urlp(k)] if { path /del }',
    'add-acl(l) %[urlp(k)] if { path /ban }',
    'deny if { src -f l }',
    'set-header x %[urlp(k),map(m,none)]',
  ];
  const { seen, push, port } = await startRules(
    t,
    { httpRequest },
    {},
    { patternSets: [{ name: 'm' }, { name: 'l' }] },
  );
  const values = [];
  for (const path of [
    '/set?k=a&v=1',
    '/set?k=a&v=2',
    '/?k=a',
    '/del?k=a',
    '/set?k=a&v=3',
    '/ban?k=nonsense',
  ])
    values.push((await seen({ path })).x);
  t.deepEqual(values, ['1', '2', '2', 'none', '3', 'none']);
  await push({ patternSets: [mapOf('m', [['b', '4']])] });
  t.is((await seen({ path: '/?k=a' })).x, 'none');
  t.is((await send(port, { path: '/ban?k=127.0.0.1' })).status, 403);
});

test('haproxy.cfg reads the files that its rules name, however they were saved', async (t) => {
  const map = scratchFile(
    t,
    '\ufeff# hosts\r\n  a.example \t one two \r\n\r\nb.example',
    'hosts.map',
  );
  const file = scratchFile(
    t,
    `listen in\n mode http\n bind :0\n acl known hdr(host) -f virt@seen\n http-request set-header x %[hdr(host),map(${map})]\n`,
    'h.cfg',
  );
  const { resources, problems } = await loadChecked([file], 'whole');
  t.deepEqual(problems, []);
  t.deepEqual(
    resources.filter(({ kind }) => kind === 'patternSet').map(({ spec }) => spec),
    [
      { name: 'virt@seen' },
      { name: map, entries: [{ key: 'a.example', value: 'one two' }, { key: 'b.example' }] },
    ],
  );
  writeFileSync(
    file,
    'listen in\n mode http\n bind :0\n http-request deny if { src -f /no/such.lst }\n',
  );
  t.regex(
    (await loadChecked([file], 'whole')).problems.join('\n'),
    /h.cfg:4 {2}\/no\/such.lst cannot be read/,
  );
});
