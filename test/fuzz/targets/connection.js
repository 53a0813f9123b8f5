// What may open a connection: a PROXY header, and a TLS hello.
import assert from 'node:assert/strict';
import { ipEndpoint } from '#sidecar/net/address.js';
import { parseProxyHeader, writeProxyBinary } from '#sidecar/net/proxy-protocol.js';
import { parseHello } from '#sidecar/net/tls/hello.js';
import { helloWith, join, record, SERVER_HELLO, vector } from '#support/hello.js';

/** These parsers get all that has come so far. Once they have an answer, no later byte changes it. */
function settled(parse, unfinished, input, random) {
  const whole = parse(input);
  for (let tries = 0; tries < 4; tries++) {
    const early = parse(input.subarray(0, random.below(input.length)));
    if (early !== unfinished) assert.deepEqual(early, whole);
  }
  return whole;
}

function readProxy(bytes) {
  try {
    return parseProxyHeader(bytes);
  } catch (error) {
    if (error.constructor !== Error) throw error;
    return error.message;
  }
}

function binary(host, withChecksum) {
  const tlvs = [1, 2, 5, 0x20].map((type) => [type, Buffer.from('value')]);
  const [source, destination] = [1, 2].map((port) => ipEndpoint(host, port));
  return writeProxyBinary({ source, destination, tlvs }, withChecksum);
}

export const proxy = {
  seeds: [
    'PROXY TCP4 192.0.2.1 192.0.2.2 1 65535\r\nGET',
    'PROXY TCP6 2001:db8::1 ::ffff:192.0.2.1 1 2\r\n',
    'PROXY UNKNOWN\r\n',
    binary('192.0.2.1', true),
    binary('2001:db8::1', false),
  ],
  words: ['::', '%lo', ' ', '\r\n', '256', '65536', '0'],
  runs: 2000,
  reaches: [/ipv6/, /checksum/, /overruns/],
  check(input, random) {
    const result = settled(readProxy, null, input, random);
    if (typeof result === 'string') return [result];
    if (result === null) {
      assert.ok(input.length < 16 + 0xffff, 'it waits for more than a header can have');
      return ['unfinished'];
    }
    const { header, length } = result;
    assert.deepEqual(readProxy(input.subarray(0, length)), result);
    return [`${header.source?.family} with ${header.tlvs.length} TLVs`];
  },
};

const list = (type, ...items) => join(type, vector(2, vector(2, ...items)));
const EXTENSIONS = [
  list('0000', '00', vector(2, Buffer.from('shop.example'))),
  list('0010', vector(1, Buffer.from('h2')), vector(1, Buffer.from('http/1.1'))),
  list('000a', '001d0017'),
  list('000d', '04030804'),
  list('0033', '001d', vector(2, Buffer.alloc(32))),
];
const HELLO = helloWith(...EXTENSIONS);

export const hello = {
  seeds: [HELLO, SERVER_HELLO, join(record(HELLO.subarray(5, 7)), record(HELLO.subarray(7)))],
  words: EXTENSIONS,
  runs: 1500,
  reaches: [/a name/, /invalid/, /incomplete/],
  check(input, random) {
    // Few edits leave the lengths right, so the input is also read as the extensions of a sound hello.
    const wrapped = helloWith(input.subarray(HELLO.indexOf(EXTENSIONS[0]), 16_000));
    return [input, wrapped].map((bytes) => {
      const result = settled(parseHello, 'incomplete', bytes, random);
      if (result === 'incomplete') assert.ok(bytes.length < 80 * 1024, 'it waits for too much');
      if (typeof result === 'string') return result;
      const { serverName, extensions, alpn } = result;
      if (serverName === undefined) return `${extensions.size} extensions`;
      assert.ok(extensions.get(0).includes(vector(2, Buffer.from(serverName, 'latin1'))));
      return `a name, ${extensions.size} extensions, ${alpn.length} protocols`;
    });
  },
};
