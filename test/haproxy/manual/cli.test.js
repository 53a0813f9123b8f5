// The runtime CLI, stick tables and statistics, as HAProxy 3.4 answers.
import test from 'ava';
import { rowsOf } from '#support/cli.js';
import { check, serve } from '#support/manual.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const DEFAULTS = `defaults
  mode http
  timeout client 30s
  timeout server 30s
  timeout connect 5s`;

test('mistaken commands get the answers that scripts know', async (t) => {
  const { ask, folder } = await serve(
    t,
    `${DEFAULTS}
    ring notes
      size 4096
    frontend shop
      bind 127.0.0.1:PORT_IN
      stick-table type ip size 10 store gpc0,gpt(2)
      http-request deny if { src,map_ip_int(DIR/ranks) gt 5 }`,
    { ranks: '10.0.0.0/8 1\n' },
  );
  const map = `${folder}/ranks`;
  for (const [command, answer] of [
    ['show table shop key', 'Key value expected'],
    ['show table shop key door', 'Invalid key'],
    ['show table shop ptr 12', 'Pointer expected (0xffff notation)'],
    ['show table shop data.gpc0 eq 1 data.gpc9', 'Filter entry #2: Unknown data type'],
    ['clear table shop data.gpc1 eq 1', 'Filter entry #1: Data type not stored in this table'],
    ['set table shop key 10.0.0.1 data.gpc0 many', 'Require a valid integer value to store'],
    ['set table shop key 10.0.0.1 data.gpt[2] 1', 'index out of range in this data array'],
    [`get map ${map}`, 'Missing map identifier and/or key.'],
    [`add map ${map} door 1`, "'door' is not a valid IPv4 or IPv6 address."],
    [`set map ${map} 10.0.0.0/8 high`, "unable to parse 'high'."],
    [`add map ${map} <<\n10.0.0.1\n`, "Missing value for key '10.0.0.1'."],
    [`del map ${map}`, 'This command expects two parameters: map identifier and key.'],
    ['clear acl', 'Missing ACL identifier.'],
    ['get var', 'Missing process-wide variable identifier.'],
    ['enable frontend shop', 'All sockets are already enabled.'],
    ['disable frontend', 'A frontend name is expected.'],
    ['set maxconn frontend shop -1', 'Value out of range.'],
    ['set timeout cli soon', 'Invalid timeout value.'],
    ['show events notes -z', 'unknown option'],
    ['show sess 0x999', 'Session not found.'],
    ['shutdown session', "Session pointer expected (use 'show sess')."],
    ['show stat domain shop', 'Invalid statistics domain.'],
    ['show cli level please', 'admin'],
  ])
    t.is(await ask(command), `${answer}\n\n`, command);
  t.is(await ask('echo a;;echo b'), 'a\n\n\nb\n\n');
  t.is(await ask(`user; show map ${map}`), '\nPermission denied\n\n');
  t.regex(
    await ask('show map'),
    /ranks\) pattern loaded from file '.*ranks' used by map at file '.*' line \d+\. curr_ver=0/,
  );
});

test('tables and their entries are listed in the same order', async (t) => {
  const { ask } = await serve(
    t,
    `${DEFAULTS}
    listen s2
      bind 127.0.0.1:PORT_IN
      stick-table type string size 10
    backend int
      stick-table type integer size 10
    backend ip
      stick-table type ip size 10`,
  );
  t.deepEqual((await ask('show table')).match(/(?<=table: )\w+/g), ['ip', 'int', 's2']);
  for (const [table, keys] of Object.entries({
    s2: ['B', 'ab', 'a', 'abc', 'b'],
    int: ['2', '7', '4294967295', '65536', '0', '300'],
    ip: ['200.0.0.1', '10.0.0.4', '10.0.0.7', '9.0.0.1', '1.2.3.4'],
  })) {
    for (const key of keys.toSorted()) await ask(`set table ${table} key ${key}`);
    t.deepEqual((await ask(`show table ${table}`)).match(/(?<=key=)\S+/g), keys);
  }
});

test('fetches give 0 where there is nothing to count, and counters wrap', async (t) => {
  const rows = [
    ['str(door),table_conn_cnt(main)', '0'],
    ['str(door),in_table(main)', '0'],
    ['sc_inc_gpc(7,0)', '0'],
    ['sc_inc_gpc0(0,other)', '0'],
    ['table_cnt(other)', '0'],
    ['sc_tracked(0,other)', '1'],
    ['sc_get_gpc(0,0)', '4'],
    ['sc_http_err_cnt(0)', '1'],
  ];
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    frontend main
      bind 127.0.0.1:PORT_IN
      stick-table type ip size 10 store gpc(1),conn_cnt,http_err_cnt
      http-request track-sc0 src
      http-request auth if { path /private }
      http-request reject if { path /unwanted }
      http-request sc-add-gpc(0,0) 5
      http-request sc-add-gpc(0,0) int(-1)
      http-request return status 200 content-type text/plain lf-string "${rows.map(([one]) => `%[${one}]`).join(' ')}"
    backend other
      stick-table type ip size 10 store gpc0`,
  );
  await send(ports.IN, { path: '/private' });
  await t.throwsAsync(send(ports.IN, { path: '/unwanted' }));
  t.is((await send(ports.IN)).body, rows.map(([, value]) => value).join(' '));
});

test('statistics count binds, own answers and retried connects', async (t) => {
  const { address } = await startOrigin(t);
  const { ports, ask } = await serve(
    t,
    `${DEFAULTS}
    frontend shop
      maxconn 200
      option socket-stats
      bind 127.0.0.1:PORT_A name door
      bind 127.0.0.1:PORT_B id 7 maxconn 9
      http-request deny if { path /private }
      http-request return status 204 if { path /ping }
      http-request use-service prometheus-exporter if { path /metrics }
      use_backend gone if { path /gone }
      default_backend app
    backend app
      server a ${address}
    backend gone
      retries 1
      timeout connect 20ms
      server a 127.0.0.1:PORT_CLOSED
    backend raw
      mode tcp`,
  );
  for (const path of ['/', '/ping', '/gone']) await send(ports.A, { path });
  await send(ports.B, { path: '/private' });
  const read = async () =>
    Object.fromEntries(
      rowsOf(await ask('show stat')).map((row) => [`${row.pxname}/${row.svname}`, row]),
    );
  await until(async () => Object.values(await read()).every(({ scur }) => scur === '0'));
  t.like(await read(), {
    'shop/FRONTEND': { stot: '4', intercepted: '1', comp_rsp: '0', cache_hits: '0' },
    'shop/door': { type: '3', sid: '1', stot: '3', dreq: '0', status: 'OPEN', proto: 'tcpv4' },
    'shop/sock-7': { sid: '7', stot: '1', dreq: '1', slim: '9', addr: `127.0.0.1:${ports.B}` },
    'app/BACKEND': { slim: '20', connect: '1' },
    'gone/a': { econ: '1', connect: '2', req_tot: '0' },
    'gone/BACKEND': { econ: '1', connect: '2' },
    'raw/BACKEND': { hrsp_2xx: '', req_tot: '' },
  });
  const typed = await ask('show stat shop 8 7 typed');
  t.regex(typed, /^L\.\d+\.7\.7\.stot\.1:MCPP:u64:1$/m);
  t.notRegex(typed, /door/);
  const { body } = await send(ports.A, { path: '/metrics?scope=listener' });
  t.regex(body, /^haproxy_listener_requests_denied_total{proxy="shop",listener="sock-7"} 1$/m);
});

test("Lua reads the statistics of a proxy's binds", async (t) => {
  const { ports } = await serve(
    t,
    `  lua-load DIR/door.lua
    ${DEFAULTS}
    frontend shop
      option socket-stats
      bind 127.0.0.1:PORT_IN name door
      http-request return status 200 content-type text/plain lf-string %[lua.door]`,
    {
      'door.lua': `core.register_fetches("door", function()
        local stats = core.proxies.shop.listeners.door:get_stats()
        return stats.svname .. " " .. stats.scur
      end)`,
    },
  );
  t.is((await send(ports.IN)).body, 'door 1');
});

test('tables are declared and named within the same bounds', async (t) => {
  for (const [lines, valid] of [
    ['stick-table type ip size 1 store gpc0,gpc0,', true],
    ['stick-table type ip size 1 store gpc1,gpc(2)', false],
    ['stick-table type ip size 1 store gpt(2) store gpt0', false],
    ['http-request sc-add-gpc(7,2) 1', true],
    ['http-request sc-add-gpc(0,3) 1', false],
    ['stats show-node shop.1', true],
    ['stats show-node shop/1', false],
  ]) {
    const text = `${DEFAULTS}\nlisten shop\n bind 127.0.0.1:8080\n ${lines}`;
    t.like(await check(t, text), { valid }, lines);
  }
});
