import test from 'ava';
import { UserList } from '#sidecar/rules/users.js';
import { startEngine } from '#support/engine.js';
import { send } from '#support/origin.js';

/** Of "sésame", by OpenSSL and libxcrypt. */
const HASHES = {
  sha256: '$5$pepper$qHfD.ryJZYJCr6nSj9HncikPWn.Gj3XJTdR7jK45Yh1',
  sha512:
    '$6$rounds=1000$pepper$k39CZ.qH8V3ulv2Zpj8aZKqBQhLc4U78vDEqnyzhj9cK3hMesTnD7GfxsHeweDHjTWA5RcZNWdsCRj5Hw5.Ii1',
  bcrypt: '$2y$04$abcdefghijklmnopqrstuuRYHuwq6VOVEg5t5gHn6M9LpGL5NoXYi',
};
const MD5_HASH = '$1$pepper$KlWRAYHRF6r.UM8hmsw7//';
const HASH_OF_32_BYTES = '$5$pepper$TsY7GOKHFLM3bRI/QMIsmJdeb.vRhpzodhUQnXHoF98';
const RIGHT = Buffer.from('sésame').toString('latin1');
const hashed = Object.entries(HASHES).map(([name, password]) => ({ name, password }));

/** By this clock every hash takes 100 ms, being between two readings. */
function slowClock() {
  const clock = { now: 0, readings: 0, tick: () => (clock.readings++, (clock.now += 100)) };
  return clock;
}

async function startGuarded(t, users) {
  const proxy = await startEngine(t);
  const httpRequest = [
    'auth realm staff unless { http_auth(staff) }',
    'deny if { path /ops } !{ http_auth_group(staff) ops root }',
    'return status 200 content-type text/plain lf-string %[http_auth_group(staff)]',
  ];
  await proxy.push({
    userLists: [{ name: 'staff', users }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], httpRequest }],
  });
  return { ...proxy, login: (auth, path) => send(proxy.portOf('in'), { auth, path }) };
}

test('lets in each kind of password, and nothing else', async (t) => {
  const users = [...hashed, { name: 'zoé', insecurePassword: 'sésame' }];
  const { login } = await startGuarded(t, users);
  for (const { name } of users) {
    t.is((await login(`${name}:sesame`)).status, 401);
    t.like(await login(`${name}:sésame`), { status: 200, body: name });
    t.is((await login(`${name}:`)).status, 401);
  }
  t.is((await login('nobody:sésame')).status, 401);
  t.is((await login()).status, 401);
});

test('matches any group of the user, and a push takes a password back at once', async (t) => {
  const { login, push } = await startGuarded(t, [
    { name: 'a', password: HASHES.bcrypt, groups: ['dev', 'ops'] },
    { name: 'ops', insecurePassword: 'x:y', groups: ['dev'] },
  ]);
  t.is((await login('a:sésame', '/ops')).status, 200);
  t.is((await login('ops:x:y', '/ops')).status, 403);
  await push({ userLists: [{ name: 'staff', users: [{ name: 'a', insecurePassword: 'new' }] }] });
  t.is((await login('a:sésame')).status, 401);
  t.is((await login('a:new')).status, 200);
});

test('hashes nothing for a user after one good login, nor for an overlong password', (t) => {
  const list = new UserList({ users: hashed });
  const clock = slowClock();
  t.is(list.authenticate('sha512', 'x'.repeat(257), clock), undefined);
  t.is(clock.readings, 0);
  t.deepEqual(list.authenticate('sha512', RIGHT, clock), []);
  t.deepEqual(list.authenticate('sha512', RIGHT, clock), []);
  t.is(list.authenticate('sha512', 'wrong', clock), undefined);
  t.is(clock.readings, 1);
});

test('stops hashing for a while after many wrong passwords, but not for other users', (t) => {
  const list = new UserList({ users: hashed });
  const clock = slowClock();
  for (let i = 0; i < 10; i++) list.authenticate('bcrypt', `wrong${i}`, clock);
  t.is(list.authenticate('bcrypt', RIGHT, clock), undefined);
  t.deepEqual(list.authenticate('sha512', RIGHT, clock), []);
  clock.now += 2000;
  t.deepEqual(list.authenticate('bcrypt', RIGHT, clock), []);
});

test('takes a SHA-crypt password that is as long as the digest', (t) => {
  const list = new UserList({ users: [{ name: 'a', password: HASH_OF_32_BYTES }] });
  t.deepEqual(list.authenticate('a', '0123456789abcdef'.repeat(2), slowClock()), []);
});

test('an MD5-crypt hash lets in its password alone', (t) => {
  const list = new UserList({ users: [{ name: 'old', password: MD5_HASH }] });
  t.is(list.authenticate('old', 'sesame', slowClock()), undefined);
  t.deepEqual(list.authenticate('old', RIGHT, slowClock()), []);
});

test('refuses a faulty list by field and cause, quoting no hash', async (t) => {
  const { push } = await startEngine(t);
  const refusal = async (...users) =>
    (await t.throwsAsync(push({ userLists: [{ name: 'staff', users }] }))).message;
  for (const [password, cause] of [
    [MD5_HASH.slice(0, -1), /malformed/],
    ['$y$j9T$salt$digest', /yescrypt is not supported/],
    ['abCDefGH01234', /DES-crypt is not supported/],
    ['hunter2', /no known hash/],
    [HASHES.sha256.slice(0, -1), /malformed/],
    [HASHES.bcrypt.slice(0, -1), /malformed/],
    [HASHES.sha512.replace('=1000', '=999999'), /rounds/],
    [HASHES.bcrypt.replace('$04', '$20'), /cost/],
  ]) {
    const message = await refusal({ name: 'a', password });
    t.regex(message, /users\[.+\]\.password/);
    t.regex(message, cause);
    t.false(message.includes(password.slice(-7)));
  }
  t.regex(await refusal({ name: 'a' }, { name: 'a' }), /two users "a"/);
  t.regex(await refusal({ name: 'a:b' }), /colon/);
});
