// The limits of SPOE that take a crowd, in a real sidecar.
import test from 'ava';
import { ANSWER, crowd, startFront, tally, times } from '#support/capped.js';
import { send } from '#support/origin.js';
import { eventually } from '#support/peers.js';
import { ack, startAgent } from '../../../extensions/spoe/agent.js';

const bodyOf = async (client) => (await client.rest()).split('\r\n\r\n')[1];

test.serial('an agent has 1,024 connections, and makes 1,024 variables', async (t) => {
  const held = [];
  const many = Object.fromEntries(times(1025, (at) => [`sess.v${at}`, true]));
  const answer = (notice) => (notice.messages.m[0][1] === '/many' ? many : void held.push(notice));
  const agent = await startAgent(t, answer, { capabilities: '' });
  const messages = [{ name: 'm', args: ['path'], event: 'frontend_http_request' }];
  const { port } = await startFront(
    t,
    agent,
    {
      filters: [{ spoe: { cluster: 'app', error_variable: 'error', timeout: '60s', messages } }],
      http_request: [
        `${ANSWER} %[var(txn.spoe.error)]|%[var(sess.spoe.v1023)]|%[var(sess.spoe.v1024)]`,
      ],
    },
    {
      clusters: [
        {
          name: 'app',
          timeouts: { connect: '60s' },
          servers: [{ name: 'a', address: agent.address }],
        },
      ],
    },
  );
  t.is((await send(port, { path: '/many' })).body, '|1|');
  const bodies = (await crowd(t, port, 1025)).map(bodyOf);
  t.is(await Promise.race(bodies), '2||');
  await eventually(() => held.length === 1024);
  t.is(agent.sockets.size, 1024);
  for (const { socket, ids } of held) socket.write(ack(ids, {}));
  t.deepEqual(tally(await Promise.all(bodies)), { '||': 1024, '2||': 1 });
});
