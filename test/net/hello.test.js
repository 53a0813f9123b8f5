import test from 'ava';
import { parseHello } from '#sidecar/net/tls/hello.js';
import { clientHello, helloWith, join, record, SERVER_HELLO, vector } from '#support/hello.js';

const real = await clientHello({
  servername: 'shop.example',
  ALPNProtocols: ['h2', 'http/1.1'],
  ecdhCurve: 'X25519:P-256',
  sigalgs: 'ecdsa_secp256r1_sha256:rsa_pss_rsae_sha256',
});
const host = (name) => join('00', vector(2, Buffer.from(name)));
const sni = (...hosts) => join('0000', vector(2, vector(2, ...hosts)));

test('reads what a real client offers', (t) => {
  const hello = parseHello(real);
  t.like(hello, { type: 1, version: 0x0303, serverName: 'shop.example', alpn: ['h2', 'http/1.1'] });
  t.is(hello.supportedGroups.toString('hex'), '001d0017');
  t.is(hello.keyShareGroups.toString('hex'), '001d');
  t.is(hello.signatureAlgorithms.toString('hex'), '04030804');
  t.true(hello.cipherSuites.includes(join('1301')));
});

test("reads a server's hello, and one with no extensions", (t) => {
  t.like(parseHello(SERVER_HELLO), { type: 2, sessionId: join('abcd'), keyShareGroups: undefined });
  const bare = record('01', vector(3, '0300', Buffer.alloc(32), '00', '0002002f', '0100'));
  t.like(parseHello(bare), { type: 1, version: 0x0300, serverName: undefined });
});

test('awaits a hello that is split anywhere, over packets or over records', (t) => {
  const whole = parseHello(real);
  const message = real.subarray(5);
  for (let at = 0; at < real.length; at++) t.is(parseHello(real.subarray(0, at)), 'incomplete');
  for (let at = 1; at < message.length; at++) {
    const split = join(record(message.subarray(0, at)), record(message.subarray(at)));
    t.deepEqual(parseHello(split), whole);
    t.is(parseHello(split.subarray(0, -1)), 'incomplete');
  }
  t.deepEqual(parseHello(join(real, '140303000101')), whole);
});

test('gives nothing of a hello that is malformed anywhere', (t) => {
  const good = sni(host('a.example'));
  t.is(parseHello(helloWith(good)).serverName, 'a.example');
  const message = real.subarray(5);
  const faulty = {
    'a name beyond its list': helloWith(sni('00000561'), '00170000'),
    'a list beyond its extension': helloWith('0000', vector(2, '0008', host('a')), '00170000'),
    'a later extension beyond the hello': helloWith(good, '00170001'),
    'a protocol beyond its list': helloWith(good, '0010', vector(2, vector(2, '0368'))),
    'half a group': helloWith(good, '000a', vector(2, vector(2, '00'))),
    'two extensions of a type': helloWith(good, good),
    'two names': helloWith(sni(host('a'), host('b'))),
    'an empty name': helloWith(sni(host(''))),
    'a NUL in the name': helloWith(sni(host('a\0b'))),
    'a session beyond the hello': record('01', vector(3, '0303', Buffer.alloc(32), '20')),
    'an empty record': record(),
    'an oversized record': join('1603014001'),
    'an oversized hello': record('01ffffff'),
    'too many records': join(
      ...[...helloWith('0015', vector(2, Buffer.alloc(300))).subarray(5)].map((byte) =>
        record(Buffer.of(byte)),
      ),
    ),
    'another record in between': join(record(message.subarray(0, 9)), '17'),
    'another message': record('0b000000'),
    'another protocol': Buffer.from('G'),
  };
  for (const [fault, bytes] of Object.entries(faulty)) t.is(parseHello(bytes), 'invalid', fault);
});
