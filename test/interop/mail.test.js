// Mail alerts, received and parsed by Python's aiosmtpd.
import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { freePort, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { meshOf, startWorkers } from '#support/workers.js';

const SERVER = `
import asyncio, email, email.policy, json
from aiosmtpd.smtp import SMTP

class Printer:
    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        print('mail', json.dumps({
            'hello': session.host_name, 'from': envelope.mail_from, 'to': envelope.rcpt_tos,
            'subject': mail['subject'], 'text': mail.get_content()}), flush=True)
        return '250 OK'

async def main():
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: SMTP(Printer(), hostname='test'), '127.0.0.1', 0)
    print('port', server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()

asyncio.run(main())
`;

async function startSmtp(t) {
  const { printed } = startProgram(t, ['/usr/bin/python3', '-c', SERVER]);
  const [, port] = await printed(/port (\d+)\n/);
  return {
    address: `127.0.0.1:${port}`,
    async mails(count) {
      const [lines] = await printed(RegExp(`(mail .*\\n){${count}}`));
      return lines
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line.slice(5)));
    },
  };
}

test('haproxy.cfg: a failed check and a recovery are mailed, whatever another mailer does', async (t) => {
  const smtp = await startSmtp(t);
  let status = 500;
  const origin = await startOrigin(t, (_, response) => response.writeHead(status).end());
  const cli = join(scratchFolder(t), 'cli');
  const proxy = await startConfig(
    t,
    'pillion',
    `global
      stats socket ${cli} level admin
    mailers ours
      timeout mail 20s
      mailer dead 127.0.0.1:${await freePort()}
      mailer live ${smtp.address}
    defaults
      email-alert mailers ours
      email-alert from proxy@shop.test
      email-alert to ops@shop.test
    backend app
      email-alert level notice
      email-alert myhostname edge.shop.test
      option httpchk
      timeout check 20s
      server a ${origin.address} check inter 200 rise 1 fall 1`,
  );
  const [down, none] = await smtp.mails(2);
  t.like(down, { hello: 'edge.shop.test', from: 'proxy@shop.test', to: ['ops@shop.test'] });
  t.regex(down.subject, /^\[Pillion Alert] Server app\/a is DOWN/);
  t.regex(none.text, /^backend app has no server available!/);
  status = 200;
  t.regex((await smtp.mails(3))[2].text, /^Server app\/a is UP/);
  await proxy.printed(/an alert for \S+ is lost: .*ECONNREFUSED/);
  t.regex(await clientOf(cli).ask('show servers state'), /app/);
});

test('with workers each loss is mailed once, and by default no recovery is', async (t) => {
  const smtp = await startSmtp(t);
  const emailAlert = { mailers: [smtp.address], from: 'a@shop.test', to: ['b@shop.test'] };
  const { address } = await startOrigin(t);
  const workers = await startWorkers(t, meshOf([address, address], { cluster: { emailAlert } }));
  await workers.ask('disable server app/s0; enable server app/s0; disable server app/s1');
  const subjects = (await smtp.mails(2)).map(({ text }) => text.split('.')[0]);
  t.deepEqual(
    subjects,
    [0, 1].map((at) => `Server app/s${at} is going DOWN for maintenance`),
  );
});
