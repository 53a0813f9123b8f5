// A deleted script stays for the streams that began before it.
import test from 'ava';
import { keywordsOf } from '#sidecar/extensions/lua/keywords/table.js';
import { startPaused } from '#support/paused.js';
import { until } from '#support/wire.js';

test('a paused request still runs a deleted script', async (t) => {
  const source = `core.register_action("mark", { "http-req" }, function(txn)
    txn:done { body = "marked" }
  end)`;
  const listener = { filters: [{ rules: { httpRequest: ['lua.mark'] } }] };
  const more = { luaScripts: [{ name: 'marks', source }] };
  const { become, finish, engine } = await startPaused(t, listener, more, { allowLua: true });
  await become('blue');
  t.is((await finish()).body, 'marked');
  await until(() => keywordsOf(engine.shared).size === 0);
});
