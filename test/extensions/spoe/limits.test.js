// An SPOE filter just past each limit is refused by a real `pillion check`, and at the limit is accepted.
import { truncateSync } from 'node:fs';
import test from 'ava';
import { listener, startCapped, times } from '#support/capped.js';
import { scratchFile } from '#support/files.js';

const MIB = 2 ** 20;

const LIMITS = {
  args: [255, (count) => ({ messages: [{ name: 'm', args: times(count, () => 'src') }] })],
  frame: [MIB, (size) => ({ max_frame_size: size })],
  frames: [10_000, (count) => ({ max_waiting_frames: count })],
};

async function check(t, file) {
  const command = startCapped(t, ['check', '--partial', file]);
  return { code: await command.exited, output: command.output() };
}

function configOf(t, excess) {
  const listeners = Object.entries(LIMITS).map(([name, [limit, make]]) => {
    const spoe = { cluster: 'app', messages: [{ name: 'm' }], ...make(limit + excess) };
    return listener(name, { filters: [{ spoe }] });
  });
  return scratchFile(t, JSON.stringify({ listeners }), 'mesh.json');
}

test('filters at their limits are accepted', async (t) => {
  const { code, output } = await check(t, configOf(t, 0));
  t.is(code, 0, output);
});

test('each filter one past its limit is refused, with its place and the limit', async (t) => {
  const { code, output } = await check(t, configOf(t, 1));
  t.is(code, 1);
  for (const [name, [limit]] of Object.entries(LIMITS)) {
    const [, reason] = RegExp(`json:1:\\d+ +\\w+\\[${name}](.*)`).exec(output) ?? [];
    t.regex(reason ?? output, RegExp(`\\b${limit}\\b`), name);
  }
});

test('an SPOE file one byte past its limit is refused', async (t) => {
  const large = scratchFile(t, '', 'large');
  truncateSync(large, 64 * MIB + 1);
  const haproxy = `frontend in
  mode http
  bind 127.0.0.1:0
  filter spoe config ${large}
`;
  const { code, output } = await check(t, scratchFile(t, haproxy, 'haproxy.cfg'));
  t.is(code, 1);
  t.regex(output, /:4 .*67108864/);
});
