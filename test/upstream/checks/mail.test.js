// Mail alerts with bad settings, and with mail servers that misbehave.
import net from 'node:net';
import test from 'ava';
import { startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send } from '#support/origin.js';
import { until } from '#support/wire.js';

const ALERT = { mailers: ['127.0.0.1:1'], from: 'a@shop.test', to: ['b@shop.test'] };

async function startAlerting(t, onConnection) {
  const server = net.createServer((socket) => onConnection(socket.on('error', () => {})));
  await listen(t, server);
  const emailAlert = { ...ALERT, mailers: [`127.0.0.1:${server.address().port}`] };
  const clock = new ManualClock();
  const proxy = await startWithCli(t, { cluster: { emailAlert }, clock });
  const { alerts } = proxy.engine.clusters.live('app').settings.checking;
  const subject = proxy.engine.clusters.live('app').servers.get('s0');
  return {
    ...proxy,
    clock,
    alert: (text) => alerts.write(subject, 'alert', text),
    said: (pattern) => until(() => proxy.messages.some((line) => pattern.test(line))),
  };
}

test('settings that could add a header or a command are refused', async (t) => {
  const { push } = await startWithCli(t);
  for (const [fields, message] of [
    [{ from: 'a@b.test\r\nBcc: c@d.test' }, /email_alert.from: .* not a bare address/],
    [{ to: ['a@b.test>, <c@d.test'] }, /email_alert.to\[0]/],
    [{ hostname: 'a\r\nRSET' }, /not a host name/],
    [{ level: 'loud' }, /level: must be one of/],
    [{ mailers: [] }, /mailers: give from 1/],
  ]) {
    const clusters = [{ name: 'other', emailAlert: { ...ALERT, ...fields } }];
    await t.throwsAsync(push({ clusters }), { message });
  }
});

test('the text of an alert cannot add a header or end the message', async (t) => {
  let heard = '';
  const { alert } = await startAlerting(t, (socket) => {
    socket.write('220 ready\r\n');
    socket.on('data', (chunk) => {
      const inData = heard.includes('DATA\r\n');
      heard += chunk;
      if (!inData) socket.write(heard.endsWith('DATA\r\n') ? '354 go\r\n' : '250 ok\r\n');
    });
  });
  alert('down\r\nBcc: x@y.test\r\n.\r\nRSET');
  await until(() => heard.endsWith('\r\n.\r\n'));
  t.regex(heard, /^Subject: .*down/m);
  t.notRegex(heard, /^(Bcc|RSET)/m);
});

test('a silent mailer fills a bounded queue, times out, and holds up no request', async (t) => {
  let connections = 0;
  const { alert, said, clock, port, messages } = await startAlerting(t, () => connections++);
  for (let count = 0; count < 101; count++) alert('down');
  t.is(messages.filter((line) => /100 are waiting already/.test(line)).length, 1);
  t.is((await send(port)).status, 200);
  await until(() => connections === 1);
  clock.advance(10_001);
  await said(/is lost: no answer in time/);
  await until(() => connections === 2);
});

test('a mailer that never ends its line is cut off', async (t) => {
  const { alert, said } = await startAlerting(t, (socket) => socket.write('2'.repeat(200_000)));
  alert('down');
  await t.notThrowsAsync(said(/is lost: its replies are too long/));
});
