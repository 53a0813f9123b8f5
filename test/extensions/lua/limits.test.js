// What a script cannot do, and what comes of its errors.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { send } from '#support/origin.js';
import { until } from '#support/wire.js';
import { answering, RUN, startLua } from './support.js';

const BRIEF = { script: { limits: { sessionTimeout: 50, serviceTimeout: 50, taskTimeout: 50 } } };
const run = (port) => send(port, { path: '/run' });

const FAULTS = {
  'an error': ['\n\nerror("oops")', /test\.lua:3: oops/],
  'an error that is a table': ['\nerror({})', /test\.lua:2: an error that is not a string/],
  'a wrong argument': ['\ntxn:set_var({})', /test\.lua:2: set_var: argument 1 must be a string/],
  'a bad header name': ['txn.http:req_set_header("a b", "c")', /test\.lua:1: .*not a header name/],
  'a table that holds itself': ['local a = {}; a.a = a; txn:reply(a)', /nested too deeply/],
  'a loop': ['\nwhile true do end', /test\.lua:2: it has run for more than 50 ms/],
  'a loop that catches errors': [
    'while true do pcall(function() while true do end end) end',
    /test\.lua:1: it has run for more/,
  ],
  'a loop in a handler': [
    'local function spin() while true do end end; xpcall(spin, spin)',
    /test\.lua:1: it has run for more/,
  ],
  'a loop in a coroutine': [
    'coroutine.wrap(function() while true do end end)()',
    /test\.lua:1: it has run for more/,
  ],
};

for (const [what, [body, logged]] of Object.entries(FAULTS)) {
  test(`${what} fails its own stream, and is logged with its place`, async (t) => {
    const { port, messages } = await startLua(t, answering(body), RUN, BRIEF);
    t.is((await run(port)).status, 500);
    t.regex(messages.join('\n'), logged);
    t.is((await send(port)).body, 'ok');
  });
}

test('endless recursion is an error like any other', async (t) => {
  const body = `local function deep() return ("x"):gsub(".", deep) end
    local function down() return 1 + down() end
    return select(2, pcall(deep)) .. select(2, pcall(down))`;
  // On a busy machine, a time limit could end the script before its stack is full.
  const script = { limits: { burstTimeout: 0, sessionTimeout: 0 } };
  const { port } = await startLua(t, answering(body), RUN, { script });
  t.regex((await run(port)).body, /C stack overflow.*stack overflow/);
});

test('other streams are served while an action loops', async (t) => {
  const body = `if txn.f:query() then stop = true else
    core.Info("looping"); while not stop do end end return "stopped"`;
  const script = { limits: { sessionTimeout: 0 } };
  const { port, messages } = await startLua(t, answering(body), RUN, { script });
  const looping = run(port);
  await until(() => messages.includes('info lua: looping'));
  await send(port, { path: '/run?stop' });
  t.is((await looping).body, 'stopped');
});

test('a fetch can neither loop nor wait', async (t) => {
  const source = `core.register_fetches("spin", function() while true do end end)
    core.register_fetches("nap", function() core.sleep(1) end)`;
  const httpRequest = ['spin', 'nap'].map((name) => `deny if { path /${name} } { lua.${name} 1 }`);
  const script = { limits: { burstTimeout: 20 } };
  const { port, messages } = await startLua(t, source, { httpRequest }, { script });
  t.is((await send(port, { path: '/spin' })).status, 500);
  t.is((await send(port, { path: '/nap' })).status, 500);
  t.regex(messages.join('\n'), /test\.lua:1: .*20 ms without a break.*\n.*lua:2: sleep: .*wait/);
});

test('a task that loops is ended', async (t) => {
  const source = 'core.register_task(function() while true do end end)';
  const { port, messages } = await startLua(t, source, {}, BRIEF);
  await until(() => messages.some((line) => /a task .*test\.lua:1: it has run/.test(line)));
  t.is((await send(port)).body, 'ok');
});

test('a script that runs out of memory fails that stream, and serves the next', async (t) => {
  const body = `local all = {}
    for i = 1, tonumber(txn.f:query()) do all[i] = ("x"):rep(1000):rep(1000) .. i end
    return #all`;
  const script = { limits: { maxMemoryMib: 24 } };
  const { port, messages } = await startLua(t, answering(body), RUN, { script });
  t.is((await send(port, { path: '/run?30' })).status, 500);
  t.regex(messages.join('\n'), /test\.lua:2: not enough memory/);
  t.is((await send(port, { path: '/run?15' })).body, '15');
});

test('streams leave nothing behind in Lua', async (t) => {
  const body = `txn:set_priv { txn, ("x"):rep(100000) }
    core.yield(); collectgarbage(); collectgarbage()
    return math.floor(collectgarbage("count"))`;
  const { port } = await startLua(t, answering(body), RUN);
  const sizes = [];
  for (let i = 0; i < 30; i++) sizes.push(Number((await run(port)).body));
  t.true(sizes.at(-1) < sizes[2] + 10, sizes.join());
});

test('a pushed script has no files, commands, environment or Unix sockets', async (t) => {
  const body = `local socket = core.tcp()
    return table.concat({
      tostring(io), tostring(dofile), tostring(loadfile), tostring(os.getenv), tostring(os.execute),
      tostring(os.remove), tostring(debug.getregistry), tostring((pcall(require, "io"))),
      select(2, load(string.dump(function() end))),
      select(2, pcall(txn.f.env, txn.f, "PATH")),
      select(2, pcall(socket.connect, socket, "unix@" .. txn.f:query())),
      select(2, pcall(setmetatable, {}, { __gc = print })),
    }, "|")`;
  const { port } = await startLua(t, answering(body), RUN);
  t.regex(
    (await send(port, { path: `/run?${scratchFolder(t)}/socket` })).body,
    /^(nil\|){7}false\|.*binary chunk.*\|.*own files.*\|.*Unix sockets\|.*__gc$/,
  );
});

test('a pushed script needs the flag, and cannot name files', async (t) => {
  const closed = await startEngine(t);
  const open = await startEngine(t, { allowLua: true });
  const refused = ({ push }, spec, message) =>
    t.throwsAsync(push({ luaScripts: [{ name: 'a', ...spec }] }), { message });
  await refused(closed, { source: 'x = 1' }, /--allow-lua/);
  await refused(open, { chunks: [{ file: 'a.lua' }] }, /chunks\[0]\.file: .*reads no files/);
  await refused(open, { source: 'x = 1', packagePaths: ['?.lua'] }, /package_paths: /);
  await refused(open, { source: '\nx = = 1' }, /lua_scripts\[a]\.source: a\.lua:2: unexpected/);
  await refused(open, { source: 'x = 1', limits: { maxMemoryMib: 1 } }, /max_memory_mib: must/);
});

test('without wasmoon, the message says what to install', async (t) => {
  const folder = scratchFolder(t);
  for (const part of ['bin', 'dist', 'proto', 'package.json'])
    cpSync(part, join(folder, part), { recursive: true });
  mkdirSync(join(folder, 'node_modules'));
  for (const name of readdirSync('node_modules').filter((one) => one !== 'wasmoon'))
    symlinkSync(resolve('node_modules', name), join(folder, 'node_modules', name));
  writeFileSync(join(folder, 'mesh.yaml'), 'lua_scripts: [{ name: a, source: "x = 1" }]');
  const args = ['bin/pillion.js', 'check', 'mesh.yaml'];
  await t.throwsAsync(promisify(execFile)(process.execPath, args, { cwd: folder }), {
    message: /lua_scripts\[a]: Lua needs the optional package "wasmoon"/,
  });
});
