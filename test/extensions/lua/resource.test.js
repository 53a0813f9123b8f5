// Scripts as resources: pushed, replaced, removed, and read from files.
import { join } from 'node:path';
import { writeFileSync } from 'node:fs';
import test from 'ava';
import { keywordsOf } from '#sidecar/extensions/lua/keywords/table.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send } from '#support/origin.js';
import { pillion, startPillion, startSidecar } from '#support/process.js';
import { startSyslog } from '#support/syslog.js';
import { until } from '#support/wire.js';
import { answering, RUN, startLua } from './support.js';

const run = async (port) => (await send(port, { path: '/run' })).body;
const scripts = (source, name = 'test') => ({ luaScripts: [{ name, source }] });
const listenerWith = (httpRequest, name = 'in') => ({
  listeners: [{ name, binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', httpRequest }],
});

test('a push swaps the script, and a stream in flight ends in the old one', async (t) => {
  const old = answering(`core.Info("waiting")
    while not core.backends.go do core.msleep(1) end return "old"`);
  const { port, push, messages } = await startLua(t, old, RUN);
  const waiting = run(port);
  await until(() => messages.includes('info lua: waiting'));
  await push(scripts(answering('return "new"')));
  t.is(await run(port), 'new');
  await push({ clusters: [{ name: 'go' }] });
  t.is(await waiting, 'old');
});

test('a version that is faulty, or unfit for its users, leaves the last in force', async (t) => {
  const { port, push, messages } = await startLua(t, answering('return "good"'), RUN);
  await t.throwsAsync(push(scripts('error("no")')), { message: /test\.lua:1: no/ });
  await t.throwsAsync(push(scripts('core.register_action("run", { "tcp-req" }, print)')), {
    message: /listener "in" cannot use its action lua\.run: .*only for tcp-req/,
  });
  await t.throwsAsync(push(scripts(answering(''), 'other')), { message: /by script "test"/ });
  await push(scripts(`${answering('return "bad"')} core.register_init(function() error("x") end)`));
  t.regex(messages.join(), /failed to start: test\.lua:4: x/);
  t.is(await run(port), 'good');
});

test('a listener waits for its keywords, and a removed script stays while it is named', async (t) => {
  const { engine, push, portOf } = await startLua(t, 'x = 1', {});
  await push(listenerWith(RUN.httpRequest, 'late'));
  t.regex(engine.listeners.warming.get('late').reason, /Lua action lua\.run/);
  await push(scripts(answering('return "here"')));
  await push({}, [{ kind: 'luaScript', name: 'test' }]);
  t.is(await run(portOf('late')), 'here');
  await push(listenerWith(['allow'], 'late'));
  t.is(keywordsOf(engine.shared).size, 0);
});

test('a pushed script has modules, and follows a pushed map', async (t) => {
  const source = `local map = Map.new("names", Map._str)
    ${answering('return require("greet")(map:lookup("a"))')}`;
  const chunks = [{ module: 'greet', source: 'return function(name) return "é " .. name end' }];
  const names = (value) => ({ patternSets: [{ name: 'names', entries: [{ key: 'a', value }] }] });
  const { port, push } = await startLua(t, source, RUN, { script: { chunks }, more: names('b') });
  t.is(await run(port), 'é b');
  await push(names('c'));
  t.is(await run(port), 'é c');
});

test('a script hears of servers, through a queue to a task', async (t) => {
  const source = `local queue = core.queue()
    core.event_sub({ "SERVER_ADD", "SERVER_DEL", "SERVER_UP", "SERVER_DOWN" }, function(kind, event)
      queue:push { kind, event.proxy_name, event.name }
      if kind == "SERVER_ADD" then event.reference:set_maint() end
    end)
    core.register_task(function(separator)
      while true do core.Info(table.concat(queue:pop_wait(), separator)) end
    end, " ")`;
  const { push, messages, origin } = await startLua(t, source, {});
  const heard = () => messages.filter((line) => line.startsWith('info lua: '));
  await push({ servers: [{ name: 'app/b', address: `127.0.0.1:${origin.port}` }] });
  await until(() => heard().length === 2);
  await push({}, [{ kind: 'server', name: 'app/b' }]);
  await until(() => heard().length === 3);
  t.deepEqual(
    heard(),
    ['ADD', 'DOWN', 'DEL'].map((kind) => `info lua: SERVER_${kind} app b`),
  );
});

function configWith(t, source, global, rule, port = 1) {
  const file = scratchFile(t, source, 'script.lua');
  const text = `global\n ${global.replace('FILE', file)}
    frontend in\n mode http\n bind 127.0.0.1:${port}\n http-request ${rule}\n`;
  return scratchFile(t, text, 'haproxy.cfg');
}

test('a check names the line of a wrong use, and of a wrong script', async (t) => {
  const check = async (...parts) => (await pillion('check', configWith(t, ...parts))).stderr;
  const [absent, arity, syntax] = await Promise.all([
    check(answering(''), 'lua-load FILE', 'lua.other'),
    check(answering(''), 'lua-load FILE', 'lua.run extra'),
    check('\nend', 'lua-load FILE', 'allow'),
  ]);
  t.regex(absent, /haproxy\.cfg:6 .*there is no Lua action lua\.other/);
  t.regex(arity, /haproxy\.cfg:6 .*takes 0 arguments, not 1/);
  t.regex(syntax, /haproxy\.cfg:2 .*script\.lua:2: /);
});

test('a script from a file has its arguments, its bytes, and files of its own', async (t) => {
  const port = await freePort();
  const source = `local path = ...
    ${answering(`local file = assert(io.open(path, "a+"))
      file:write(("\xff"):byte()); file:seek("set")
      local text = file:read("a"); file:close()
      return text`)}`;
  const data = join(scratchFolder(t), 'data');
  writeFileSync(data, 'was ');
  const config = configWith(
    t,
    Buffer.from(source, 'latin1'),
    `lua-load FILE ${data}`,
    'lua.run',
    port,
  );
  await startSidecar(t, ['--config', config]);
  t.is(await run(port), 'was 255');
});

test("a script's logs go to the global log, a line each", async (t) => {
  const syslog = await startSyslog(t);
  const global = `log ${syslog.address.replace('udp:', '')} local1\n lua-load FILE`;
  const config = configWith(t, 'core.Warning("one\\ntwo")', global, 'allow', await freePort());
  await startSidecar(t, ['--config', config]);
  t.regex(await syslog.next(), /^<140>.* haproxy\[\d+]: one\.two\n$/);
});

test('workers each have a state, and so lua-load is refused there', async (t) => {
  const port = await freePort();
  const source = answering('return core.thread');
  const argsFor = (keyword) => [
    ...['--workers', '2', '--config'],
    configWith(t, source, `${keyword} FILE`, 'lua.run', port),
  ];
  const refused = startPillion(t, ['run', '--admin', '127.0.0.1:0', ...argsFor('lua-load')]);
  await until(() => /use lua-load-per-thread/.test(refused.output()));
  await startSidecar(t, argsFor('lua-load-per-thread'));
  t.is(await run(port), '1');
});
