// The health check of an agent.
import test from 'ava';
import { startChecked, startRaw } from '#support/checks.js';

test('a malformed reply to spop fails at once, not by timeout', async (t) => {
  const { address } = await startRaw(t, (socket) => socket.write('what do you want?\r\n\r\n'));
  const checked = await startChecked(t, address, { check: { spop: {} } });
  t.is((await checked.next()).status, 'L7RSP');
});
