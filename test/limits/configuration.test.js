// Configuration just past each limit is refused by a real `pillion check`, and at the limit is accepted.
import { generateKeyPairSync } from 'node:crypto';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { listener, startCapped, times } from '#support/capped.js';
import { scratchFile, scratchFolder } from '#support/files.js';

const MIB = 2 ** 20;
const jwk = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ format: 'jwk' });
const jwks = (count) => JSON.stringify({ keys: times(count, (at) => ({ ...jwk, kid: `k${at}` })) });

const inListener = (fields) => ['listeners', listener('', fields)];
const inFilter = (filter) => inListener({ filters: [filter] });
const inJwt = (providers) => inFilter({ jwt: { providers } });
const inResolver = (fields) => [
  'resolvers',
  { nameservers: [{ address: '127.0.0.1' }], ...fields },
];
const inAlert = (fields) => [
  'clusters',
  { email_alert: { mailers: ['127.0.0.1:25'], from: 'a@b.test', to: ['c@b.test'], ...fields } },
];
const withPassword = (password) => ['user_lists', { users: [{ name: 'u', password }] }];
const addresses = (count) => times(count, (at) => `127.0.0.1:${at + 1}`);
const named = (count) => addresses(count).map((address, at) => ({ name: `n${at}`, address }));

/** Each has its limit, and makes a list's key and a resource of a given size. */
const LIMITS = {
  name: [253, (size) => ['clusters', { name: 'n'.repeat(size) }]],
  timeout: [2 ** 31 - 1, (ms) => ['clusters', { timeouts: { server: `${ms}ms` } }], /24/],
  regex: [4096, (size) => inListener({ acls: [`a path_reg ${'a'.repeat(size)}`] })],
  rule: [
    MIB,
    (size) => inListener({ http_request: ['return content-type a/b string '.padEnd(size, 'x')] }),
  ],
  head: [MIB, (size) => inListener({ max_head_bytes: size })],
  fields: [32_767, (count) => inListener({ max_headers: count })],
  captures: [256, (count) => inListener({ captures: times(count, () => ({ length: 1 })) })],
  capture: [16_384, (length) => inListener({ captures: [{ length }] })],
  attributes: [
    32,
    (count) =>
      inListener({
        tracing: { attributes: times(count, (at) => ({ name: `a${at}`, expression: 'src' })) },
      }),
  ],
  rounds: [100_000, (count) => withPassword(`$5$rounds=${count}$salt$${'a'.repeat(43)}`)],
  cost: [12, (cost) => withPassword(`$2b$${cost}$${'a'.repeat(53)}`)],
  script: [
    256,
    (count) => ['clusters', { check: { tcp: { rules: times(count, () => 'connect') } } }],
  ],
  nameservers: [16, (count) => inResolver({ nameservers: named(count) })],
  search: [32, (count) => inResolver({ search: times(count, (at) => `d${at}.test`) })],
  entries: [100_000_000, (size) => ['stick_tables', { key_type: 'integer', size }]],
  key: [1024, (length) => ['stick_tables', { key_length: length }]],
  array: [100, (length) => ['stick_tables', { store: [`gpc(${length})`] }]],
  peers: [1024, (count) => ['peer_groups', { bind: '127.0.0.1:0', peers: named(count) }]],
  ring: [64, (count) => ['rings', { servers: addresses(count).map((address) => ({ address })) }]],
  mailers: [16, (count) => inAlert({ mailers: addresses(count) })],
  recipients: [100, (count) => inAlert({ to: times(count, (at) => `u${at}@b.test`) })],
  providers: [64, (count) => inJwt(times(count, (at) => ({ name: `p${at}`, jwks: jwks(1) })))],
  keys: [100, (count) => inJwt([{ name: 'p', jwks: jwks(count) }])],
  tokens: [100_000, (size) => inJwt([{ name: 'p', jwks: jwks(1), cache_size: size }])],
  period: [7, (days) => inFilter({ rate_limit: { requests: 1, per: `${days}d` } })],
};

async function check(t, file, heapMib) {
  const command = startCapped(t, ['check', '--partial', file], heapMib);
  return { code: await command.exited, output: command.output() };
}

function configOf(t, excess) {
  const config = {};
  for (const [name, [limit, make]] of Object.entries(LIMITS)) {
    const [key, resource] = make(limit + excess);
    (config[key] ??= []).push({ ...resource, name: resource.name || name });
  }
  return scratchFile(t, JSON.stringify(config), 'mesh.json');
}

test('resources at their limits are accepted', async (t) => {
  const { code, output } = await check(t, configOf(t, 0));
  t.is(code, 0, output);
});

test('each resource one past its limit is refused, with its place and the limit', async (t) => {
  const { code, output } = await check(t, configOf(t, 1));
  t.is(code, 1);
  for (const [name, [limit, , says = RegExp(`\\b${limit}\\b`)]] of Object.entries(LIMITS)) {
    const shown = name === 'name' ? 'n+\\W*' : name;
    const [, reason] = RegExp(`json:1:\\d+ +\\w+\\[${shown}](.*)`).exec(output) ?? [];
    t.regex(reason ?? output, says, name);
  }
});

test('files one byte past their limits are refused', async (t) => {
  const folder = scratchFolder(t);
  const sized = (name, limit) => {
    const file = join(folder, name);
    writeFileSync(file, '');
    truncateSync(file, limit + 1);
    return file;
  };
  const large = sized('large', 64 * MIB);
  const haproxy = `global
  maxconn 100
frontend in
  mode http
  errorfile 503 ${sized('page', 250_000)}
  maxconn 100
  http-request deny if { src -f ${large} }
  bind 127.0.0.1:60000-65536
  bind 127.0.0.1:0
backend app
  server-template s 10001 app.test:80
`;
  const json = {
    secrets: [{ name: 's', ca_file: sized('ca', 8 * MIB) }],
    resolvers: [{ name: 'r', resolv_conf: sized('resolv', 4 * MIB) }],
    listeners: [
      listener('in', {
        filters: [{ jwt: { providers: [{ name: 'p', jwks_file: sized('keys', MIB) }] } }],
      }),
    ],
  };
  const cases = [
    [large, [/larger than 67108864/]],
    ['/dev/zero', [/larger than 67108864/]],
    [
      scratchFile(t, haproxy, 'haproxy.cfg'),
      [/:5 .*250000/, /:7 .*67108864/, /:8 .*65535/, /:11 .*10000/],
    ],
    [
      scratchFile(t, JSON.stringify(json), 'a.json'),
      [/ca_file.*8388608/, /resolv_conf.*4194304/, /jwks_file.*1048576/],
    ],
  ];
  for (const [file, reasons] of cases) {
    const { code, output } = await check(t, file);
    t.is(code, 1);
    for (const reason of reasons) t.regex(output, reason);
  }
});

test('the largest error page fits a rule, though each byte needs an escape', async (t) => {
  const page = scratchFile(t, Buffer.alloc(250_000, 0xff), 'page');
  const haproxy = `frontend in\n  mode http\n  bind 127.0.0.1:0\n  http-request return content-type a/b file ${page}\n`;
  const { code, output } = await check(t, scratchFile(t, haproxy, 'haproxy.cfg'));
  t.is(code, 0, output);
});

test('anchors and nesting cannot make a small file large', async (t) => {
  const folder = scratchFolder(t);
  const aliases = `x-a: &a 1\nx-b: &b [${times(99, () => '*a')}]\nx-c: [${times(100, () => '*b')}]\n`;
  const files = {
    'aliases.yaml': aliases,
    'envoy.yaml': `static_resources: {}\n${aliases}`,
    'deep.json': '['.repeat(20_000) + ']'.repeat(20_000),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  const { code, output } = await check(t, folder);
  t.is(code, 1);
  t.regex(output, /aliases\.yaml:1:1 .*more than 10000/);
  t.regex(output, /envoy\.yaml:1:1 .*more than 10000/);
  t.regex(output, /deep\.json:.*nested too deeply/);
});

test('a table cannot be declared larger than 16 GiB', async (t) => {
  const tables = [{ name: 't', size: 17_000_000, key_length: 1024 }];
  const { output } = await check(t, scratchFile(t, JSON.stringify({ stick_tables: tables })));
  t.regex(output, /stick_tables\[t].*16 GiB/);
});

test('commands refuse too many workers, and too large a manifest', async (t) => {
  const manifest = scratchFile(t, '');
  truncateSync(manifest, 16 * MIB + 1);
  const workers = startCapped(t, ['run', '--workers', '65']);
  const inject = startCapped(t, ['inject', '--control', 'a:1', manifest]);
  t.not(await workers.exited, 0);
  t.regex(workers.output(), /\b64\b/);
  t.is(await inject.exited, 1);
  t.regex(inject.output(), /larger than 16777216/);
});
