import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { resolvePath } from '#sidecar/haproxy/config/global/paths.js';
import { isWarning } from '#sidecar/haproxy/config/lines.js';
import { evaluate } from '#sidecar/haproxy/config/predicates.js';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { addressesOf, takeTime } from '#sidecar/haproxy/config/values.js';
import { formatAddress, parseAddress } from '#sidecar/net/address.js';
import { Words } from '#sidecar/rules/keyword.js';
import { splitWords } from '#sidecar/rules/syntax.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { send } from '#support/origin.js';

function read(text, file = 'a.cfg') {
  const problems = [];
  return { ...translate([{ file, text }], problems), problems };
}

async function serve(t, file, io) {
  const { resources, problems } = await loadChecked([file], 'whole');
  t.deepEqual(problems, []);
  const { engine, portOf } = await startEngine(t, { io });
  t.deepEqual(await engine.apply({ source: 'file', put: resources, complete: true }), []);
  return send(portOf('in'));
}

test('variables have defaults, and a list becomes words', (t) => {
  const env = (name) => ({ LIST: ' a  b c', EMPTY: '' })[name];
  const cases = {
    '"${NONE-x y}" "${EMPTY-x}" "$LIST"': ['x y', '', ' a  b c'],
    'k "${LIST[*]}"! z': ['k', 'a', 'b', 'c!', 'z'],
    'k "${NONE[*]}" "${NONE[*]-p q}"': ['k', 'p', 'q'],
    '\'$LIST\' $LIST "\\$LIST" a\\\tb': ['$LIST', '$LIST', '$LIST', 'a\tb'],
  };
  for (const [line, words] of Object.entries(cases)) t.deepEqual(splitWords(line, env), words);
});

test('pseudo-variables, built-in variables and changes to the environment', (t) => {
  const { notices, problems, global } = read(`.notice "[\${.SECTION}]"
global
  setenv KEPT 1
  presetenv KEPT 2
  setenv GONE 3
  localpeer east
  .notice "\${.SECTION} \${.FILE}:\${.LINE} $HAPROXY_BRANCH $HAPROXY_LOCALPEER $KEPT$GONE"
  resetenv KEPT
backend app
  .warning "\${.SECTION} $KEPT$GONE"
  .diag unseen`);
  t.deepEqual(problems, []);
  t.deepEqual(notices, [
    'a.cfg:1  note: []',
    'a.cfg:7  note: global a.cfg:7 3.4 east 13',
    'a.cfg:10  app 1',
  ]);
  t.deepEqual(notices.map(isWarning), [false, false, true]);
  t.is(global.env.PATH, undefined);
  t.not(process.env.PATH, undefined);
});

test('predicates take quoted arguments, and refuse the wrong number', (t) => {
  const holds = (text) => evaluate(text, () => undefined);
  for (const text of [
    'streq("a,)",\'a,)\')',
    'strneq(1, 1)',
    'streq(,)',
    'feature(PCRE2)',
    '0 && 0 || !0',
  ])
    t.true(holds(text), text);
  for (const text of ['', 'awslc_api_before(99)', 'enabled(PCRE2)', 'ssllib_name_startswith(wolf)'])
    t.false(holds(text), text);
  t.throws(() => holds('streq(a)'), { message: /two arguments/ });
  t.throws(() => holds('defned(A)'), { message: /did you mean "defined"/ });
  t.throws(() => holds('1 &&'), { message: /ends too soon/ });
});

test('times are whole numbers', (t) => {
  const time = (text) => takeTime(new Words([text]));
  t.deepEqual(['7', '1500us', '2s', '1d'].map(time), [7, 2, 2000, 86_400_000]);
  for (const text of ['1.5s', '25d', '3x']) t.throws(() => time(text));
});

test('address forms', (t) => {
  const cases = {
    ':::80': ['[::]:80'],
    'ipv6@:80': ['[::]:80'],
    'stream+ipv4@10.0.0.1:80-81': ['10.0.0.1:80', '10.0.0.1:81'],
    'tcp@example.com:80': ['example.com:80'],
    'stream+fd@4': ['fd:4'],
    'unix@@odd': ['unix:./@odd'],
    '/run/a@b': ['unix:/run/a@b'],
    'abnsz@app': ['unix:@app'],
    'abns@app': ['unix:abns@app'],
  };
  for (const [text, expected] of Object.entries(cases)) t.deepEqual(addressesOf(text), expected);
  const refused = {
    'ipv4@::1:80': /IPv4/,
    'sockpair@3': /sockpair@/,
    'dgram+ip@:1': /dgram/,
    'a:+1': /offset/,
    'fd@x': /descriptor/,
  };
  for (const [text, message] of Object.entries(refused))
    t.throws(() => addressesOf(text), { message });
  const padded = parseAddress('unix:abns@app');
  t.is(padded.host, '\0app'.padEnd(108, '\0'));
  t.is(formatAddress(padded), 'unix:abns@app');
});

testOnEachDriver('a request passes through an abns@ socket, and sees variables', async (t, io) => {
  const name = `abns@pillion-${process.pid}-${io}`;
  const file = scratchFile(
    t,
    `global
  set-var proc.count int(41),add(1)
  set-var-fmt proc.text "is %[var(proc.count)]"
defaults
  mode http
listen in
  bind 127.0.0.1:0
  server next ${name}
frontend next
  bind ${name}
  http-request return content-type text/plain lf-string %[var(proc.text)]`,
    'a.cfg',
  );
  t.is((await serve(t, file, io)).body, 'is 42');
});

test('spellings come from lines, and from the last file', (t) => {
  const list = scratchFile(t, '# spellings\n\n x-two\tX-TWO \n', 'case.txt');
  const { global, problems } = read(
    `global
  default-path config
  h1-case-adjust x-one X-One
  h1-case-adjust x-one X-ONE
  h1-case-adjust x-three X-Four
  h1-case-adjust-file absent.txt
  h1-case-adjust-file case.txt`,
    join(dirname(list), 'a.cfg'),
  );
  t.deepEqual(global.headerCase, ['X-One', 'X-TWO']);
  t.regex(problems.join('\n'), /^.*:4 .*already\n.*:5 .*only in case$/);
});

test('default-path holds from its line on, and follows each file', async (t) => {
  const files = [
    { file: '/a/early.cfg', text: '' },
    { file: '/b/c/main.cfg', text: 'global\n default-path config\n\n default-path parent' },
  ];
  const { global } = translate(files, []);
  const places = ['/a/early.cfg:9', '/b/c/main.cfg:1', '/b/c/main.cfg:3', '/d/e/late.cfg:1'];
  t.deepEqual(
    places.map((place) => resolvePath(global, 'x', place)),
    ['x', 'x', '/b/c/x', '/d/x'],
  );
  t.is(resolvePath(global, '/x', places[3]), '/x');

  const file = scratchFile(
    t,
    `global\n default-path config\nfrontend in\n mode http\n bind 127.0.0.1:0
 http-request return content-type text/plain file pages/a.txt`,
    'a.cfg',
  );
  mkdirSync(join(dirname(file), 'pages'));
  writeFileSync(join(dirname(file), 'pages/a.txt'), 'beside');
  t.is((await serve(t, file)).body, 'beside');
});

test('unix-bind gives defaults to socket files alone', (t) => {
  const { global, resources, problems } = read(`global
  stats socket /cli mode 600 uid 7 expose-fd listeners
  unix-bind prefix /run mode 660 gid 9
  stats maxconn 3
frontend in
  bind /a,abns@b,:80
  bind /c mode 666`);
  t.deepEqual(problems, []);
  t.like(global.cliSockets, [
    { address: 'unix:/run/cli', mode: 0o600, uid: 7, gid: 9, maxClients: 3 },
  ]);
  const { binds } = resources.find(({ kind }) => kind === 'listener').spec;
  t.deepEqual(
    binds.map(({ address, fileMode }) => `${address} ${fileMode ?? '-'}`),
    ['unix:/run/a 660', 'unix:abns@b -', ':80 -', 'unix:/run/c 666'],
  );
});

test('tuning gets one notice, and nothing else is passed over', (t) => {
  const { notices, problems } = read(
    'global\n nbthread 4\n no busy-polling\n user nobody\n nbproc 2\n tune.http.maxhdr many\n.endif',
  );
  t.deepEqual(notices, [
    'a.cfg:4  note: user holds only under "pillion -f"',
    'accepted, and without effect here: nbthread, no busy-polling',
  ]);
  t.false(notices.some(isWarning));
  t.regex(problems.join('\n'), /^a.cfg:5 {2}"nbproc" .*remove.*\na.cfg:6 .*\na.cfg:7 .*no open/);
});

test('text that nests or grows without end is refused with its cause', (t) => {
  const faultOf = (lines) => read(`global\n${lines}`).problems[0];
  const nested = (depth) => `.if ${'('.repeat(depth)}1${')'.repeat(depth)}\n.endif`;
  t.is(faultOf(nested(511)), undefined);
  t.regex(faultOf(`.if ${'('.repeat(1024)}\n.endif`), /ends too soon/);
  t.regex(faultOf(nested(30_000)), /^a.cfg:2 .*at most 1024 characters/);
  const doubling = `setenv A a\n${'setenv A "$A$A"\n'.repeat(40)}`;
  t.regex(faultOf(doubling), /^a.cfg:20 .*at most 131072 characters/);
});

test('the compatibility table is current', (t) => {
  const generated = execFileSync(process.execPath, ['scripts/compatibility.js'], {
    encoding: 'utf8',
  });
  t.true(readFileSync('docs/compatibility.md', 'utf8') === generated, 'run `npm run reference`');
});
