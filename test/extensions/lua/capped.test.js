// Scripts go just past the limits of a real sidecar, which refuses and serves on.
import { truncateSync } from 'node:fs';
import test from 'ava';
import { metric, startCapped, startFront } from '#support/capped.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { eventually } from '#support/peers.js';

const KIB = 1024;
const MIB = 2 ** 20;

test('a file one byte past its limit is refused', async (t) => {
  const large = scratchFile(t, '', 'large');
  truncateSync(large, 64 * MIB + 1);
  const file = scratchFile(t, `global\n  lua-load ${large}\n`, 'haproxy.cfg');
  const command = startCapped(t, ['check', '--partial', file]);
  t.is(await command.exited, 1);
  t.regex(command.output(), /:2 .*67108864/);
});

test("a script's queue, variables, reply, subscriptions and tasks", async (t) => {
  const source = `
    local function fill(add)
      for count = 0, 100000 do
        local done, result = pcall(add, count)
        if not done or result == false then return count end
      end
    end
    core.register_action("run", { "http-req" }, function(txn)
      local queue, reply = core.queue(), txn:reply()
      txn:done { body = table.concat({
        fill(function(n) return queue:push(n) end),
        fill(function(n) return txn:set_var("txn.v" .. n, n) end),
        fill(function(n) reply:add_header("x", "y") end),
        fill(function(n) core.event_sub({ "SERVER" }, print) end),
        fill(function(n) core.register_task(function() core.sleep(60) end) end),
      }, " ") }
    end)`;
  const { port, output } = await startFront(
    t,
    await startOrigin(t),
    { http_request: ['lua.run'] },
    { lua_scripts: [{ name: 's', source, limits: { session_timeout: '60s' } }] },
  );
  t.is((await send(port)).body, '65536 10000 1024 4096 10000', output());
});

test('standard output and standard error that nobody reads', async (t) => {
  const source = `core.register_action("say", { "http-req" }, function(txn)
    for _ = 1, tonumber(txn.f:query()) do core.Warning(txn.f:path() .. string.rep("e", 1000)) end
  end)`;
  const sidecar = await startFront(
    t,
    await startOrigin(t),
    {
      log: {
        format: '%[var(txn.line)]',
        skip_empty: true,
        targets: [{ address: 'stdout', max_length: 65_535 }],
      },
      http_request: [
        'set-var(txn.line) req.fhdr(line)',
        'lua.say if { query -m found }',
        'return status 200',
      ],
    },
    {
      lua_scripts: [
        { name: 's', source, limits: { session_timeout: '60s', burst_timeout: '60s' } },
      ],
    },
  );
  const { port, stdout, stderr, output } = sidecar;
  // The pipe itself holds some more than the limit.
  const isJustPast = (size, limit) => t.true(size > limit && size < limit + MIB / 2, `${size}`);

  let logged = 0;
  stdout.pause().on('data', (chunk) => (logged += chunk.toString().replace(/[^L]/g, '').length));
  for (let count = 0; count < 100; count++)
    t.is((await send(port, { headers: { line: 'L'.repeat(48 * KIB) } })).status, 200);
  const dropped = await metric(sidecar, 'log_lines_dropped_total');
  stdout.resume();
  await eventually(() => logged >= (100 - dropped) * 48 * KIB);
  isJustPast(logged, 4 * MIB);

  stderr.pause();
  t.is((await send(port, { path: '/flood?1600' })).status, 200);
  stderr.resume();
  await eventually(
    async () => (await send(port, { path: '/after?1' })) && output().includes('/after'),
  );
  isJustPast(
    output()
      .match(/^.*\/flood.*\n/gm)
      .join('').length,
    MIB,
  );
});
