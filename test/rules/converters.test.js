import { execFileSync } from 'node:child_process';
import test from 'ava';
import fc from 'fast-check';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Ip } from '#sidecar/net/ip.js';
import { allConverters } from '#sidecar/rules/converters/index.js';
import { compileExpression } from '#sidecar/rules/expression.js';
import { parseCalls } from '#sidecar/rules/syntax.js';
import { startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';
import { compileChain, fixMessage, hex, MQTT, mqttPacket } from '#support/samples.js';

process.env.TZ = 'America/New_York';

const run = (chain, input, variables) => compileChain(chain)(input, variables).text;
const base64 = (digits) => hex(digits).toString('base64');

/** Each row is a chain, its input, and its text if it gives a sample. */
function table(title, rows) {
  test(title, (t) => {
    for (const [chain, input, expected] of rows)
      t.is(run(chain, input), expected, `${chain} of ${JSON.stringify(String(input))}`);
  });
}

const onInput = (input, results) =>
  Object.entries(results).map(([chain, expected]) => [chain, input, expected]);

table('hashes give their published check values', [
  ['crc32', '123456789', String(0xcbf43926)],
  ['crc32c', '123456789', String(0xe3069283)],
  ['djb2', 'a', String(5381 * 33 + 97)],
  ['sdbm', 'ab', String(97 * 65599 + 98)],
  ['xxh32', '', String(0x02cc5d05)],
  ['xxh64,hex', '', 'EF46DB3751D8E999'],
  ['xxh3,hex', '', '2D06800538D394C2'],
]);

test('the xxHash addon is loaded only by a rule that needs it', (t) => {
  const script = `
    import { createRequire } from 'node:module';
    import { compileChain } from '#support/samples.js';
    const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes('xxhash'));
    console.log(['crc32', 'xxh3'].map((chain) => compileChain(chain) && loaded()).join());`;
  const output = execFileSync(process.execPath, ['--input-type=module', '-e', script]);
  t.is(String(output), 'false,true\n');
});

table('bytes are spelled as numbers', [
  ...onInput(hex('0a0b0c0dff'), {
    'be2dec(:,2)': '2571:3085:255',
    'le2dec(:,2)': '2826:3340:255',
    'le2dec(,2,1)': '28263340',
    'be2hex(-,2)': '0A0B-0C0D-FF',
    'bytes(3),base2': '0000110111111111',
  }),
  ['be2dec(,8)', hex('ffffffffffffffff'), '18446744073709551615'],
  ['htonl,hex', -2, 'FFFFFFFE'],
  ['hex2i', '1fE', '510'],
  ['hex2i', '0x1'],
]);

test('bytes gives nothing for a missing variable, and empty bytes for a negative one', (t) => {
  t.is(run('bytes(txn.from,2)', 'abcd', { from: 1 }), 'bc');
  t.is(run('bytes(txn.from,2)', 'abcd', { from: -1 }), '');
  t.is(run('bytes(txn.from,2)', 'abcd'), undefined);
});

table('text is cut, reversed and escaped', [
  ['cut_crlf', 'one\r\ntwo', 'one'],
  ['reverse', 'ab\xe9', '\xe9ba'],
  ['reverse_dom', 'api.shop.test.', 'test.shop.api'],
  ['reverse_dom', 'a..test'],
  ['reverse_dom', '.'],
  ['param(k)', '%6b=1&kk=2&k=a=%20', 'a=%20'],
  ['language(en;de;de-CH)', 'en;q=0.5, de-CH;q=0.6', 'de-CH'],
  ['language(en;de,none)', 'de;q=0, fr', 'none'],
  ['json(utf8)', hex('efbfbd'), '\\ufffd'],
  ['json(utf8)', hex('c181')],
  ['json(utf8p)', hex('c181'), 'A'],
  ['json(utf8ps)', hex('c181ff42'), 'AB'],
  ['x509_v_err_str', 0, 'X509_V_OK'],
  ['x509_v_err_str', 23, 'X509_V_ERR_CERT_REVOKED'],
  ['x509_v_err_str', 900, '900'],
]);

table('times become dates', [
  ...onInput(1_709_210_096, {
    http_date: 'Thu, 29 Feb 2024 12:34:56 GMT',
    'http_date(86400)': 'Fri, 01 Mar 2024 12:34:56 GMT',
    'utime(%F %T %j %G-W%V-%u %-I%P)': '2024-02-29 12:34:56 060 2024-W09-4 12pm',
    'ltime(%R %z %Z)': '07:34 -0500 EST',
    'ltime(%R %z %Z,8640000)': '08:34 -0400 EDT',
  }),
  ['http_date(0,ms)', 1045, 'Thu, 01 Jan 1970 00:00:01.045 GMT'],
  ['ms_utime(%S.%3N %N,1)', 1044, '01.045 045000000'],
  ['us_utime(%F %T.%6N)', -1, '1969-12-31 23:59:59.999999'],
  ['ms_ltime(%H %1N)', 500, '19 5'],
  ['us_ltime(%H %4N)', 500, '19 0005'],
  ['utime(%Y)', 2n ** 62n],
]);

table('the three forms of an HTTP date are read', [
  ['date', 'Thu, 29 Feb 2024 12:34:56 GMT', '1709210096'],
  ['date', 'Thursday, 29-Feb-24 12:34:56 GMT', '1709210096'],
  ['date', 'Fri Jan  2 00:00:00 1970', '86400'],
  ['date,utime(%Y)', 'Monday, 01-Jan-80 00:00:00 GMT', '2080'],
  ['date,utime(%Y)', 'Thursday, 01-Jan-81 00:00:00 GMT', '1981'],
  ['date', 'Wed, 29 Feb 2023 12:34:56 GMT'],
  ['date', 'Thu, 29 Foo 2024 12:34:56 GMT'],
  ['date', 'Thu, 29 Feb 2024 24:00:00 GMT'],
]);

const DOCUMENT = String.raw`{"skip":[{"id":0},"]"], "id":12345678901, "a.b":"\u00e9\ud83d\ude00",
  "rate":2.50, "tags":["x", [1]], "on":true, "none":null}`;

table('json_query finds one value', [
  ...onInput(DOCUMENT, {
    'json_query($.id)': '12345678901',
    'json_query($.id,int),add(1)': '12345678902',
    'json_query($.a\\.b),hex': 'C3A9F09F9880',
    [`json_query("$['a.b']"),length`]: '6',
    'json_query($.rate)': '2.5',
    'json_query($.tags)': '["x", [1]]',
    'json_query($.tags[1][0])': '1',
    'json_query($.on)': '1',
    'json_query($.none)': undefined,
    'json_query($.skip[0])': undefined,
    'json_query($.tags[2])': undefined,
  }),
  ['json_query($.a)', '{"a":12,"cut', '12'],
  ['json_query($.a)', '{"a":12'],
  ['json_query($.a)', '{"b":[1,],"a":1}'],
  ['json_query($.a,int)', '{"a":9007199254740993}'],
]);

test('json_query skips any JSON value, however deep', (t) => {
  const query = compileChain('json_query($.last)');
  const finds = (skipped) => query(`{"first":${skipped},"last":"found"}`).text === 'found';
  t.true(finds('['.repeat(100_000) + ']'.repeat(100_000)));
  fc.assert(fc.property(fc.json(), finds), { seed: 1 });
});

test('AES agrees with the test vectors of GCM and of SP 800-38A', (t) => {
  const gcm = `128,${base64('00'.repeat(12))},${base64('00'.repeat(16))},txn.tag`;
  const { text, variables } = compileChain(`aes_gcm_enc(${gcm}),hex`)(Buffer.alloc(16));
  t.is(text, '0388DACE60B6A392F328C2B971B2FE78');
  t.is(variables.get('txn.tag'), base64('ab6e47d42cec13bdf53a67b21257bddf'));

  const cbc = `128,${base64('000102030405060708090a0b0c0d0e0f')},${base64('2b7e151628aed2a6abf7158809cf4f3c')}`;
  const plain = '6BC1BEE22E409F96E93D7E117393172A';
  t.is(run(`aes_cbc_enc(${cbc}),bytes(0,16),hex`, hex(plain)), '7649ABAC8119B246CEE98E9B12E9197D');
  t.is(run(`aes_cbc_enc(${cbc}),aes_cbc_dec(${cbc}),hex`, hex(plain)), plain);
  t.is(run(`aes_cbc_dec(${cbc})`, 'not a block'), undefined);
});

test('AES-GCM opens nothing with a wrong key, nonce, tag or aad', (t) => {
  const args = '256,txn.nonce,txn.key,txn.tag,txn.aad';
  const given = { nonce: base64('01'.repeat(12)), key: base64('02'.repeat(32)), aad: 'YWFk' };
  const { text, variables } = compileChain(`aes_gcm_enc(${args}),hex`)('secret', given);
  const tag = variables.get('txn.tag');
  const open = (change) => run(`aes_gcm_dec(${args})`, hex(text), { ...given, tag, ...change });
  t.is(open({}), 'secret');
  for (const change of [
    { key: base64('03'.repeat(32)) },
    { key: base64('02'.repeat(16)) },
    { nonce: '' },
    { tag: tag.slice(0, 8) },
    { tag: base64('00'.repeat(16)) },
    { aad: 'YWFl' },
    { aad: undefined },
  ])
    t.is(open(change), undefined);
});

test('secure_memcmp compares whole values', (t) => {
  const results = ['token', 'tokem', 'tok', undefined].map((other) =>
    run('secure_memcmp(txn.other)', 'token', { other }),
  );
  t.deepEqual(results, ['1', '0', '0', undefined]);
});

table('Forwarded is read and built', [
  ...onInput('for=_far, For="[2001:db8::7]:4711";proto=HTTPS;host="a.test:81";by=_edge;x="1,2";', {
    rfc7239_is_valid: '1',
    'rfc7239_field(proto)': 'https',
    'rfc7239_field(host)': 'a.test:81',
    'rfc7239_field(for),rfc7239_n2nn,ipmask(8,32)': '2001:db8::',
    'rfc7239_field(for),rfc7239_n2np,add(1)': '4712',
    'rfc7239_field(by),rfc7239_n2nn': '_edge',
    'rfc7239_field(by),rfc7239_n2np': undefined,
  }),
  ...[
    ...['', 'for', 'proto=ftp', 'for=10.0.0.1:80', 'for="::1"', 'for="[10.0.0.1]"', 'for=name'],
    ...['for=_a;for=_b', 'host="a', 'for="10.0.0.1:65536"', 'for=_a proto=http', 'host="a b"'],
  ].map((value) => ['rfc7239_is_valid', value, '0']),
  ['rfc7239_n2np', 'unknown:_hidden', '_hidden'],
  ['rfc7239_nn', Ip.parse('::1'), '[::1]'],
  ['rfc7239_nn', Ip.parse('10.0.0.1'), '10.0.0.1'],
  ['rfc7239_nn', '', 'unknown'],
  ['rfc7239_nn', 'edge', '_edge'],
  ['rfc7239_nn', 'a";by=_b'],
  ['rfc7239_np', 443, '443'],
  ['rfc7239_np', '443', '_443'],
  ['rfc7239_np', ''],
  ['rfc7239_np', 65_536],
]);

/** A group that holds a field 1, then 150, a message, sint -2, float 2.5 and int32 -1. */
const MESSAGE = hex('33 0809 34  089601  1204 0a026869  1803  2500002040  28ffffffffffffffffff01');
const GRPC = Buffer.concat([hex('01 00000002 0801  00 00000000  00 0000001f'), MESSAGE]);

table('protobuf fields are found by number', [
  ...onInput(MESSAGE, {
    'protobuf(1,uint32)': '150',
    'protobuf(1),hex': '9601',
    'protobuf(2.1)': 'hi',
    'protobuf(3,sint64)': '-2',
    'protobuf(3,bool)': '1',
    'protobuf(4,float)': '2',
    'protobuf(5,int32)': '-1',
    'protobuf(1,fixed64)': undefined,
    'protobuf(1.1)': undefined,
    'protobuf(9)': undefined,
  }),
  ['ungrpc(1,int32)', GRPC, '150'],
  ['ungrpc(1,int32)', GRPC.subarray(0, -1)],
  ['protobuf(2)', hex('12ff0161')],
]);

const ORDER = fixMessage('35=D|49=desk|56=venue|');

table('FIX and MQTT fields are read, and bad messages are not valid', [
  ['fix_tag_value(TargetCompID)', ORDER, 'venue'],
  ['fix_tag_value(55)', Buffer.concat([ORDER, fixMessage('35=D|55=next|')])],
  ...[
    fixMessage('49=desk|35=D|'),
    fixMessage('35=D|49=|'),
    fixMessage('35=D|', 'FIX.3.0'),
    fixMessage('35=D|', 'FIX.4.4', 4),
    fixMessage('35=D|', 'FIX.4.4', 400),
    ORDER.toString().replace('desk', 'disk'),
    'GET ',
  ].map((message) => ['fix_is_valid', message, '0']),
  ['mqtt_field_value(CONNECT,Username)', MQTT.v4, 'ann'],
  ['mqtt_field_value(1,keepalive)', MQTT.v4, '300'],
  ['mqtt_field_value(1,17)', MQTT.v5, '256'],
  ['mqtt_field_value(1,18)', MQTT.v5, '9'],
  ['mqtt_field_value(1,password)', MQTT.v5],
  ['mqtt_field_value(connack,18)', MQTT.ack5, 'given'],
  ['mqtt_field_value(connack,flags)', MQTT.v4],
  ...[
    mqttPacket(0x10, 'MQTT', 3, 2, 0, 10, 'id'),
    mqttPacket(0x10, 'MQTT', 4, 0x82, 0, 10, 'id'),
    mqttPacket(0x10, 'MQTT', 4, 2, 0, 10, 'id', 'more'),
    mqttPacket(0x10, 'MQTT', 5, 2, 0, 10, [23, 1, 23, 1], 'id'),
    mqttPacket(0x20, 0, 0, [99, 1]),
    hex('10ffffffff'),
    'G',
  ].map((packet) => ['mqtt_is_valid', packet, '0']),
]);

test('every start of a FIX or MQTT message asks for more, and the whole does not', (t) => {
  for (const [chain, message, text] of [
    ['fix_is_valid', ORDER, '1'],
    ['fix_tag_value(CheckSum),length', ORDER, '3'],
    ['mqtt_field_value(connect,will_topic)', MQTT.v4, 'gone'],
    ...Object.values(MQTT).map((packet) => ['mqtt_is_valid', packet, '1']),
  ]) {
    const convert = compileChain(chain);
    for (let size = 0; size < message.length; size++)
      t.like(convert(message.subarray(0, size)), { text: undefined, wantsMore: true });
    t.like(convert(message), { text, wantsMore: false });
  }
});

const ETHERNET = '0200000000aa 0200000000bb 88a8 0005 8100 2007 0800';
const IPV4 = '45 10 003c 0001 4000 3f 06 0000 c0000201 c6336402';
const IPV6 = `62e00000 0031 00 ff ${'20010db8'.padEnd(31, '0')}1 ${'2'.padStart(32, '0')} 0600010400000000`;
const SYN =
  'c001 01bb f0000001 00000000 a0c2 faf0 0000 0000 020405b4 0402 080a0000303900000000 01 030307';

table('packet headers are taken apart', [
  ...onInput(hex(ETHERNET + IPV4 + SYN), {
    'eth.dst,hex': '0200000000AA',
    'eth.src,hex': '0200000000BB',
    'eth.vlan': '7',
    'eth.proto': '2048',
    'eth.hdr,hex,length': '44',
    'eth.data,ip.data,tcp.dst': '443',
  }),
  ...onInput(hex(IPV4 + SYN), {
    'ip.ver': '4',
    'ip.src': '192.0.2.1',
    'ip.dst': '198.51.100.2',
    'ip.tos': '16',
    'ip.ttl': '63',
    'ip.df': '1',
    'ip.fp,hex': '1053A8FAF005B447',
    'ip.fp(7),bytes(8),hex': '3F0204080103C0000201',
  }),
  ...onInput(hex(IPV6 + SYN), {
    'ip.src': '2001:db8::1',
    'ip.dst': '::2',
    'ip.proto': '6',
    'ip.hdr,hex,length': '96',
    'ip.fp,hex': '2EFFA8FAF005B447',
  }),
  ...onInput(hex(SYN), {
    'tcp.src': '49153',
    'tcp.seq': '4026531841',
    'tcp.flags': '194',
    'tcp.win': '64240',
    'tcp.options.mss': '1460',
    'tcp.options.sack': '1',
    'tcp.options.tsopt': '1',
    'tcp.options.tsval': '12345',
    'tcp.options.wscale': '7',
    'tcp.options.wsopt': '1',
    'tcp.options_list,hex': '0204080103',
  }),
  ...onInput(hex(SYN.replace('0402', '0400')), {
    'tcp.options_list,hex': '02',
    'tcp.options.wsopt': '0',
    'tcp.options.tsval': undefined,
  }),
  ['tcp.src', hex(SYN).subarray(0, 39)],
  ['ip.src', hex(IPV6).subarray(0, 47)],
  ['eth.proto', hex(ETHERNET).subarray(0, 21)],
]);

test('when keeps a sample by how its stream went', async (t) => {
  const origin = await startOrigin(t, ({ url }, response) =>
    response.writeHead(Number(url.slice(1))).end(),
  );
  const marks = ['error', 'normal', 'forwarded', '!stopping'].map(
    (name) => `%[str(${name}),when(${name})]`,
  );
  const { port } = await startProxy(t, [origin.address], {
    listener: {
      httpRequest: ['deny if { path /private }'],
      httpAfterResponse: [`set-header went ${marks.join('/')}`],
    },
  });
  const went = async (path) => (await send(port, { path })).headers.went;
  t.is(await went('/200'), '/normal/forwarded/!stopping');
  t.is(await went('/500'), 'error//forwarded/!stopping');
  t.is(await went('/private'), 'error///!stopping');
});

test('debug shows a sample and passes it on', (t) => {
  const messages = [];
  const diagnostics = new Diagnostics((level, part, message) => messages.push(message));
  const { one } = compileExpression(parseCalls('int(4),debug(size,stderr),add(1)'), {
    phase: 'request',
  });
  t.is(one({ listener: { diagnostics } }), 5);
  t.deepEqual(messages, ['size: <4>']);
});

test('bad arguments are refused with their cause', (t) => {
  const block = base64('00'.repeat(16));
  for (const [chain, message] of Object.entries({
    'sha2(1)': /one of 224/,
    'hmac(shake128,a2V5)': /unsuitable digest algorithm "shake128"/,
    'aes_gcm_dec(128,txn.n,c2VjcmV0,txn.t)':
      /^the key of aes_gcm_dec must be a variable, or base64 of 16 bytes$/,
    [`aes_gcm_enc(128,txn.n,${block},dGFn)`]: /not a variable/,
    [`aes_cbc_enc(128,${block},${block},YWFk)`]: /CBC cannot authenticate/,
    'be2dec(:,9)': /not from 1 to 8/,
    'be2hex(:)': /needs a chunk size/,
    'utime(%Q)': /unknown date format "%Q"/,
    'http_date(0,ns)': /s, ms or us/,
    'json_query($..a)': /not a JSON path to one value/,
    'json_query($.a,float)': /"int"/,
    'protobuf(1,string)': /unknown field type "string"/,
    'fix_tag_value(Price)': /unknown FIX tag "Price"/,
    'mqtt_field_value(connack,username)': /connack has no "username"/,
    'when(slow)': /unsupported condition "slow"/,
    'debug(here)': /unsupported destination "buf0"/,
    'rfc7239_field(port)': /for, by, host or proto/,
  }))
    t.throws(() => compileChain(chain), { message }, chain);
});

test('no input makes a converter throw', (t) => {
  const withArguments = `be2dec(:,8) le2dec(:,3) utime(%c%V%Z) us_ltime(%c%Z%N) json(utf8ps) language(en)
    json_query($.tags[1]) json_query($.a\\.b) json_query($.rate,int) protobuf(2.1) protobuf(4,float)
    protobuf(5,sint64) ungrpc(2.1) fix_tag_value(56) mqtt_field_value(1,17) rfc7239_field(for) ip.fp(7)
    aes_gcm_dec(128,txn.in,txn.in,txn.in,txn.in) aes_gcm_enc(128,txn.in,txn.in,txn.tag)
    aes_cbc_dec(128,txn.in,txn.in) hmac(sha1,txn.in) secure_memcmp(txn.in) bytes(txn.in,txn.in)`;
  const plain = allConverters.filter(
    ({ names, args, type }) => !names[0].endsWith('*') && type !== 'same' && /^(\[|$)/.test(args),
  );
  const chains = [...plain.map(({ names }) => names[0]), ...withArguments.split(/\s+/)];
  const converters = chains.map(compileChain);
  const sound = [
    ...[ORDER, MESSAGE, GRPC, DOCUMENT, ...Object.values(MQTT), base64('00'.repeat(16))],
    ...[ETHERNET + IPV4, IPV4 + SYN, IPV6 + SYN, SYN].map(hex),
    'for="[::1]:80";host=a',
  ];
  const damaged = fc
    .tuple(fc.constantFrom(...sound), fc.nat(), fc.nat(255), fc.nat(250))
    .map(([message, at, byte, size]) => {
      const bytes = Buffer.from(message);
      bytes[at % bytes.length] = byte;
      return bytes.subarray(0, size);
    });
  const input = fc.oneof(
    { arbitrary: damaged, weight: 6 },
    fc.constantFrom(...sound, true, '', Ip.parse('::1'), Ip.parse('10.0.0.1')),
    fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    fc.integer(),
  );
  const property = fc.property(input, (sample) => converters.forEach((convert) => convert(sample)));
  t.notThrows(() => fc.assert(property, { seed: 1, numRuns: 1000 }));
});
