// Chapter 7 of the manual: ACLs, fetches, converters and variables.
import test from 'ava';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send } from '#support/origin.js';

const FRONTEND = `defaults
  mode http
  timeout client 9s
  timeout server 9s
  timeout connect 9s
frontend in
  bind 127.0.0.1:PORT_in`;

/** Runs the rule of each row, which sets `txn.r`, and compares all that they left there. */
async function compare(t, rows, ruleOf, { before = '', files, request } = {}) {
  const rules = Object.keys(rows).map(
    (row, at) => `http-request ${ruleOf(row).replace('txn.r', `txn.r${at}`)}`,
  );
  const answer = rules.map((_, at) => `%[var(txn.r${at},none)]`).join('\\n');
  const config = [
    FRONTEND,
    before,
    ...rules,
    `http-request return content-type a/b lf-string ${answer}`,
  ];
  const { ports } = await serve(t, config.join('\n'), files);
  const values = (await send(ports.in, request)).body.split('\n');
  t.deepEqual(Object.fromEntries(Object.keys(rows).map((row, at) => [row, values[at]])), rows);
}

const evaluate = (t, rows, options) =>
  compare(t, rows, (row) => `set-var(txn.r) '${row}'`, options);

function match(t, matching, others, options) {
  const rows = [...matching.map((row) => [row, 'yes']), ...others.map((row) => [row, 'none'])];
  return compare(
    t,
    Object.fromEntries(rows),
    (row) => `set-var(txn.r) str(yes) if ${row}`,
    options,
  );
}

test('converters treat the edges of their input as HAProxy does', (t) =>
  evaluate(t, {
    'str(9.8.7.6:4431),ipmask(24)': '9.8.7.0',
    'ipv6(2002:908:706::),ipmask(16)': '9.8.0.0',
    'str(/x/y//),word(1,/,0)': 'x/y//',
    'str(/x/y//),word(1,/,2)': 'x/y',
    'str(//x/y),word(-2,/,4)': '//x',
    'str(x/y),field(1,/,)': 'x/y',
    'str(Shop:http),host_only': 'shop',
    'str(),iif(a,b)': 'none',
    'str(a),,upper,': 'A',
    'str(d),set-var(txn.s),regsub(d,a),strcmp(txn.s)': '-3',
    'int(2007),http_date(0,ms)': 'Thu, 01 Jan 1970 00:00:02.7 GMT',
    'int(2007),ms_utime(%M:%S.%3N,60)': '01:02.007',
    'str("Friday, 02-Jan-70 00:00:00 GMT; more"),date': '86400',
    'str(pt-BR),language(pt;pt-BR)': 'pt',
    'str([12345678]),json_query($[0])': '1.23457e+07',
    'str([12345678]),json_query($[0],int)': '12345678',
    'str(colour=red),rfc7239_is_valid': '0',
    'bin(0102030405060a0b0c0d0e0f0800),eth.vlan': 'none',
    'bin(2006000003210014),mqtt_field_value(connack,36)': '0',
    'str(a),capture-req(4)': 'none',
    'str(a),when(acl,TRUE)': 'a',
    'str(a),when(processed)': 'none',
    'str(a),when(!toapplet)': 'a',
  }));

test('regular expressions have look-around, back-references and the escapes of a replacement', (t) =>
  evaluate(t, {
    'str(a1b1),regsub("(?<=b)1",x)': 'a1bx',
    'str(a1b1),regsub("(?<!b|cc)1",x,g)': 'axb1',
    'str(v1v2),regsub("v(?!1)",w)': 'v1w2',
    'str(abbcDd),regsub("(.)\\1",<\\1>,gi)': 'a<b>c<D>',
    'str(aaab),regsub("a++ab",x)': 'aaab',
    'str(abc),regsub("(?>a|ab)c",x)': 'abc',
    'str(key=1),regsub("key=\\K\\d",2)': 'key=2',
    'str(<a><b>),regsub("(?=<)<.+?>",x)': 'x<b>',
    'str(aab),regsub("^(?=a)(a*)*b{1,2}$",\\0!)': 'aab!',
    'str(a.b),regsub("(?=\\Q.\\E)[[:punct:]]",-)': 'a-b',
    'str(abc),regsub(b,\\x2d\\.)': 'a-.c',
  }));

testOnPillion(
  'an expression that backtracks without end fails its request, and lets none by',
  async (t) => {
    const { ports } = await serve(
      t,
      `${FRONTEND}
    http-request deny if { path_reg ^/(?!x)(a+)+$ }
    http-request return`,
    );
    t.is((await send(ports.in, { path: `/${'a'.repeat(60)}b` })).status, 500);
    t.is((await send(ports.in, { path: '/aaa' })).status, 403);
    t.is((await send(ports.in, { path: '/aab' })).status, 200);
  },
);

test('variables are set under their conditions, and have no default outside their scope', (t) =>
  evaluate(
    t,
    {
      'int(9),set-var(txn.n,ifgt)': 'none',
      'int(2),set-var(txn.n,ifgt)': '2',
      'str(a),bytes(4),set-var(txn.e,ifnotempty)': 'none',
      'int(1),set-var(proc.a,ifexists)': '1',
      'int(1),set-var(proc.b,ifnotexists)': 'none',
      'var(ptxn.n,d)': 'none',
      'var(req.n,d)': 'd',
      'dump_all_vars(txn,bytes)': 'txn.bytes=0AFF',
    },
    { before: 'http-request set-var(txn.n) int(5)\nhttp-request set-var(txn.bytes) bin(0aff)' },
  ));

test('fetches read cookies, empty numbers, the connection, and a body that came with its head', (t) =>
  evaluate(
    t,
    {
      'req.cook_names': 'a,b',
      'urlp_val(n)': '0',
      'req.body_param(y)': '2',
      'req.body_len': '7',
      fc_nb_streams: '1',
      fc_settings_streams_limit: '1',
      'fs.id': '0',
      'fs.aborted': '0',
      'fs.rst_code': 'none',
      'req.bytes_out': '0',
      'internal.strm.is_htx': '1',
      last_entity: 'none',
    },
    {
      request: {
        method: 'POST',
        path: '/?n=',
        headers: { cookie: 'a=1; $Path=/; b=2', 'content-length': 7 },
        body: 'x=1;y=2',
      },
    },
  ));

test('ACLs take short addresses, odd patterns and incomplete conditions', (t) =>
  match(
    t,
    [
      '{ src 127.1 }',
      '{ src 0/0 }',
      '{ ipv4(8.0.0.9) 010.0.0.9 }',
      '{ ipv4(10.0.1.2) -f DIR/networks }',
      '{ ipv6(2002:908:706::) 9.8.7.0/24 }',
      '{ str(\\#tag) -f DIR/words }',
      '{ str(ab) -m reg -f DIR/expressions }',
      '{ always_true 0 }',
      '{ path_len,length 1 }',
      'FALSE or or TRUE',
      '!{ status 200 }',
    ],
    ['{ method get }', '{ path }', '{ path_beg,concat(x) / }', '{ status 200 }', '|| FALSE'],
    { files: { networks: '10.258\n', words: '#note\n #tag\n', expressions: '(?<=a)b\n' } },
  ));

test('an ACL on the request never matches a response from a server, and a warning says so', async (t) => {
  const config = `${FRONTEND}
    acl root path /
    http-response set-header by-path 1 if root
    http-response set-header by-field 1 if { hdr(x) -m found }
    http-response set-header by-method 1 if METH_GET
    http-response set-header cookies %[res.cook_cnt]
    default_backend out
  backend out
    server one 127.0.0.1:PORT_origin
  frontend origin
    bind 127.0.0.1:PORT_origin
    http-request return hdr x 1 hdr set-cookie "a=1; Path=/"`;
  const { headers } = await send((await serve(t, config)).ports.in);
  t.like(headers, { 'by-path': undefined, 'by-field': undefined, 'by-method': '1', cookies: '2' });
  const { valid, output } = await check(
    t,
    config.replace(/PORT_\w+/g, (name) => name.length),
  );
  t.true(valid);
  t.regex(output, /haproxy\.cfg:9\b.*match/);
});

test('a set has one name with and without opt@, and debug writes to a ring', async (t) => {
  const { ports, ask, folder } = await serve(
    t,
    `${FRONTEND}
    http-request set-map(DIR/tiers) b silver
    http-request return hdr tier %[str(b),map(opt@DIR/tiers),debug(tier)]`,
    { tiers: 'a gold\n' },
  );
  t.is((await send(ports.in)).headers.tier, 'silver');
  t.regex(await ask(`show map ${folder}/tiers`), / b silver\n/);
  t.regex(await ask('show events buf0'), /\[debug] tier: type=str <silver>\n/);
});

test('casts that cannot work, and names of proxies that do not exist, are refused', async (t) => {
  for (const acl of ['bin(31),add(1) 2', 'src -m bool', 'nbsrv(absent) 0', 'fe_conn(absent) 0']) {
    const config = `${FRONTEND.replace('PORT_in', 1)}\nhttp-request deny if { ${acl} }`;
    t.false((await check(t, config)).valid, acl);
  }
});
