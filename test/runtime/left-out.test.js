// What belongs to an extension that the build leaves out is refused by name.
import test from 'ava';
import { FILTER_KINDS } from '#sidecar/filters/kinds.js';
import { describeRejection } from '#sidecar/model/resource.js';
import { ADDED_KINDS } from '#sidecar/runtime/kinds/added.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { resources, startEngine } from '#support/engine.js';

// Each test file has a process of its own.
delete ADDED_KINDS.luaScript;
delete FILTER_KINDS.lua;

test('a resource or a filter that nothing runs is refused, when checked and when pushed', async (t) => {
  const put = resources({
    luaScripts: [{ name: 'a', source: 'x = 1' }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], filters: [{ lua: { name: 'f' } }] },
    ],
  });
  const expected = [
    'lua_scripts[a]: this build has no extension that runs lua_scripts',
    'listeners[in].filters[0]: this build has no extension that runs lua filters',
  ];
  const { engine } = await startEngine(t);
  const rejections = await engine.apply({ source: 'control', put });
  t.deepEqual(rejections.map(describeRejection), expected);
  t.deepEqual(checkResources(put, true).map(describeRejection), expected);
});
