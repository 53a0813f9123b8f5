// The same samples through the same converters must give the same text in HAProxy and Pillion.
import test from 'ava';
import fc from 'fast-check';
import protobuf from 'protobufjs';
import { scratchFile } from '#support/files.js';
import { freePort, send } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { compileChain, fixMessage, hex, MQTT, mqttPacket } from '#support/samples.js';
import { until } from '#support/wire.js';

const TZ = 'Europe/Berlin';
process.env.TZ = TZ;

const words = (text) => text.trim().split(/\s+/);
const some = (arbitrary, numRuns) => fc.sample(arbitrary, { seed: 7, numRuns });
const each = (list, make) => words(list).flatMap(make);

/** The lengths reach every branch of XXH3. */
const BYTES = [0, 1, 3, 4, 7, 8, 9, 16, 17, 33, 128, 129, 240, 241, 1100].map((length) =>
  Buffer.from(some(fc.uint8Array({ minLength: length, maxLength: length }), 1)[0]),
);
const NEW_YEARS = [2016, 2020, 2021, 2023, 2025].flatMap((year) =>
  [-1, 0, 3 * 86_400 + 43_200].map((shift) => String(Date.UTC(year, 0) / 1000 + shift)),
);
const TIMES = [...NEW_YEARS, ...some(fc.integer({ min: 4e8, max: 2e9 }), 40).map(String)];

const SCALARS = words('int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64');
function scalarMessage(value) {
  const writer = protobuf.Writer.create();
  SCALARS.forEach((type, index) => {
    const wire = type.includes('fixed') ? (type.endsWith('32') ? 5 : 1) : 0;
    writer.uint32(((index + 1) << 3) | wire)[type](/^s|^int/.test(type) ? -value : value);
  });
  writer.uint32((20 << 3) | 2).fork();
  return Buffer.from(
    writer.uint32(0x0a).string('inner').uint32(0x10).int32(value).ldelim().finish(),
  );
}
const MESSAGES = [0, 1, 300, 2 ** 31 - 1].map(scalarMessage);

const ORDER = '35=D|49=desk|56=venue|55=ACME|';
const KEY = Buffer.from('sixteen byte key').toString('base64');
const NONCE = Buffer.from('twelve bytes').toString('base64');
const SEALED = compileChain(`aes_gcm_enc(128,${NONCE},${KEY},txn.tag),hex`)('attack at dawn');
const TAG = SEALED.variables.get('txn.tag');

/** Each family is its chains, and the inputs that all of them get. */
const FAMILIES = {
  hashes: [
    [
      ...each('crc32 crc32c djb2 sdbm wt6', (name) => [name, `${name}(0)`, `${name}(1)`]),
      ...each('xxh32 xxh64 xxh3', (name) => [name, `${name}(77)`, `${name}(-5000000000)`]),
      ...words('sha2(224),hex digest(sha3-256),hex hmac(sha1,a2V5),hex'),
    ],
    BYTES,
  ],
  'bytes as numbers': [
    words(`be2dec(:,1) be2dec(--,3) be2dec(,2,1) be2dec(.,7,1) be2hex be2hex(:,2) be2hex(,3,1)
      be2hex(--,5,1) bytes(2),hex bytes(3,4),hex`),
    BYTES.slice(0, -1),
  ],
  integers: [
    words('htonl,hex hex2i hex,hex2i'),
    words('0 1 10 255 4294967297 -2 9223372036854775807 7fFF 12g4 ffffffffffffffff0'),
  ],
  dates: [
    [
      ...words('http_date http_date(-3600) utime(%F,86400)'),
      ...words('mul(1000),http_date(2123,ms) mul(1000000),http_date(456789,us)'),
      ...each('utime ltime', (name) => [
        `${name}(${[...'aAbBcCdDeFgGhHIjklmMnpPrRStTuUVwWxXyYzZ%'].map((c) => `%${c}`).join('|')})`,
        `${name}(%-d|%_m|%0e|%^a|%#b|%#p|%10A|%5H|%_4j|%-I|%Ey|%Od|%^c|%-y)`,
      ]),
      'ltime(%s)',
    ],
    TIMES,
  ],
  text: [
    words('cut_crlf json json(utf8) json(utf8s) json(utf8p) json(utf8ps) concat() url_dec(1)'),
    [
      ...['a\r\nb', '\nb', 'q"\\/\t\x7f+', 'é€\ufffd', 'a😀b'],
      ...each('61c0af62 e080af 61ff62 618062 eda080 efbfbf 61c3', hex),
    ],
  ],
  languages: [
    words('language(en;fr;de-CH) language(fr;en,none)'),
    [
      ...['fr', 'da, en-GB;q=0.8, fr;q=0.7', 'en;q=0.5,fr;q=0.5', 'fr;q=0', 'de-CH,en', 'de', 'EN'],
      ...['*', 'en ; q=0.2 , fr ; q=0.9', 'english', 'fr;q=0.001,es', ''],
    ],
  ],
  json_query: [
    [
      ...each('$.a $.b.c $.list[1] $.list[2].x $.list[9] $.none $[0]', (at) => `json_query(${at})`),
      ...words(String.raw`json_query($.n,int),add(1) json_query($.n) json_query($.d\.e)`),
    ],
    [
      '{"a":"x\\ty\\"","b":{"c":true},"list":[1,"two",{"x":-4.5}],"n":41,"d.e":"dot"}',
      ' { "b" : { "a" : 1 , "c" : false } , "a" : null , "n" : -7 } ',
      '{"n":"text","a":{"b":1}}',
      '{"a":"early","b":{"c',
      '["first"]',
      'not json',
    ],
  ],
  protobuf: [
    [
      ...SCALARS.map((type, index) => `protobuf(${index + 1},${type})`),
      ...words('protobuf(20.1) protobuf(20),hex protobuf(20),protobuf(2,int32) protobuf(19)'),
    ],
    MESSAGES,
  ],
  gRPC: [
    words('ungrpc(20.1) ungrpc(3,uint32) ungrpc(20),protobuf(2,int32)'),
    MESSAGES.map((message) => Buffer.from([0, 0, 0, 0, message.length, ...message])),
  ],
  FIX: [
    ['fix_is_valid', ...each('MsgType SenderCompID 55 10 99', (tag) => `fix_tag_value(${tag})`)],
    [
      ...each('FIX.4.0 FIXT.1.1 FIX.9.9', (version) => fixMessage(ORDER, version)),
      fixMessage('49=desk|35=D|'),
      fixMessage(ORDER, 'FIX.4.4', 20),
      fixMessage(ORDER).subarray(0, 30),
      Buffer.from(fixMessage(ORDER).toString().replace('ACME', 'ACNE')),
      'GET /?a=b HTTP/1.1\r\nHost: a.example\r\n\r\n\x01',
    ],
  ],
  'MQTT fields': [
    [
      ...each(
        'flags protocol_name protocol_version client_identifier keepalive will_topic will_payload username password',
        (field) => `mqtt_field_value(connect,${field})`,
      ),
      ...each('flags protocol_version reason_code', (field) => `mqtt_field_value(2,${field})`),
    ],
    Object.values(MQTT),
  ],
  'MQTT CONNECT properties': [
    each('17 33 21 24 3 22 8 9', (id) => `mqtt_field_value(1,${id})`),
    [MQTT.v5, MQTT.v4],
  ],
  'MQTT CONNACK properties': [
    each('18 36 19 31 26', (id) => `mqtt_field_value(2,${id})`),
    [MQTT.ack5, MQTT.ack4],
  ],
  'MQTT validity': [
    ['mqtt_is_valid'],
    [
      ...Object.values(MQTT),
      MQTT.v4.subarray(0, 40),
      mqttPacket(0x10, 'MQTT', 6, 2, 0, 10, 'id'),
      mqttPacket(0x10, 'HTTP', 4, 2, 0, 10, 'id'),
      mqttPacket(0x10, 'MQTT', 4, 3, 0, 10, 'id'),
      mqttPacket(0x30, 'topic', 'news'),
    ],
  ],
  secrets: [
    [
      `aes_gcm_dec(128,${NONCE},${KEY},${TAG})`,
      'secure_memcmp(txn.in)',
      'sha1,secure_memcmp(txn.in)',
    ],
    [hex(SEALED.text), hex(SEALED.text).reverse()],
  ],
};

for (const [name, [chains, inputs]] of Object.entries(FAMILIES)) {
  test.serial(`agrees with HAProxy on ${name}`, async (t) => {
    const port = await freePort();
    // Text is cast to an integer where bytes are not.
    const cast = name === 'dates' || name === 'integers' ? ',concat()' : '';
    const config = [
      ...['global', 'maxconn 16', 'tune.bufsize 65536', 'tune.maxrewrite 32000', 'frontend in'],
      ...['mode http', 'timeout client 30s', `bind 127.0.0.1:${port}`],
      `http-request set-var(txn.in) hdr(input),b64dec${cast}`,
      'http-request return status 200',
      ...chains.map(
        (chain, n) =>
          `http-after-response set-header x${n} '%[var(txn.in),${chain},concat(),hex]' if { 'var(txn.in),${chain}' -m found }`,
      ),
    ];
    const file = scratchFile(t, `${config.join('\n')}\n`);
    const haproxy = startProgram(t, ['haproxy', '-db', '-f', file], { TZ });
    await until(async () => {
      if (haproxy.output().includes('ALERT')) throw new Error(haproxy.output());
      return send(port).catch(() => false);
    });
    const differences = [];
    for (const input of inputs) {
      const bytes = Buffer.from(input);
      const { headers } = await send(port, { headers: { input: bytes.toString('base64') } });
      chains.forEach((chain, n) => {
        const theirs = headers[`x${n}`] && hex(headers[`x${n}`]).toString('latin1');
        const ours = compileChain(chain)(cast === '' ? bytes : input).text;
        if (ours !== theirs)
          differences.push(
            `${chain} of ${JSON.stringify(bytes.toString('latin1').slice(0, 24))}: ${ours}, not ${theirs}`,
          );
      });
    }
    t.deepEqual(differences, []);
  });
}
