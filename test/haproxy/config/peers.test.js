import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { scratchFile } from '#support/files.js';

async function read(t, lines) {
  const text = `global\n localpeer a\npeers g\n ${lines.join('\n ')}\n`;
  const loaded = await loadChecked([scratchFile(t, text, 'a.cfg')], 'whole');
  const specOf = (kind) => loaded.resources.find((one) => one.kind === kind)?.spec;
  return { ...loaded, group: specOf('peerGroup'), table: specOf('stickTable') };
}

test('peer lines, and bind with server lines, give one group', async (t) => {
  for (const lines of [
    ['peer a 127.0.0.1:1', 'peer b 127.0.0.1:2'],
    ['bind 127.0.0.1:1', 'server a', 'server b 127.0.0.1:2'],
  ]) {
    const { group, table, problems } = await read(t, [...lines, 'table t type ip size 1k']);
    t.deepEqual(problems, []);
    const peers = [{ name: 'b', address: '127.0.0.1:2' }];
    t.deepEqual(group, { name: 'g', localName: 'a', bind: '127.0.0.1:1', peers });
    t.like(table, { name: 'g/t', peerGroup: 'g' });
  }
});

test('a section that is disabled, or lacks the local peer, shares nothing', async (t) => {
  const disabled = await read(t, ['peer a 127.0.0.1:1', 'peer b 127.0.0.1:2', 'disabled']);
  const foreign = await read(t, ['peer b 127.0.0.1:2']);
  for (const { group } of [disabled, foreign]) t.deepEqual(group, { name: 'g', localName: 'a' });
  t.regex(foreign.notices.join(), /no peer is named "a"/);
});

test('a fault names its line', async (t) => {
  const own = 'peer a 127.0.0.1:1';
  for (const [lines, problem] of [
    [[own, 'bind 127.0.0.1:3'], /a.cfg:5.*has an address from/],
    [['server a'], /a.cfg:3.*needs a bind line/],
    [[own, 'peer b 127.0.0.1:2', 'peer b 127.0.0.1:3'], /a.cfg:6.*given twice/],
    [[own, 'server b 127.0.0.1:2', 'server c 127.0.0.1:3 ssl verify none'], /a.cfg:6.*differ/],
    [[own, 'shards 2'], /a.cfg:5.*shards/],
    [[own, 'backend b', 'stick-table type ip size 1 peers h'], /a.cfg:6.*there is no .*"h"/],
  ])
    t.regex((await read(t, lines)).problems.join(), problem);
});
