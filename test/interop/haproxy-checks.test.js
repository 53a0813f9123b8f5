// One file of health checks gives the same verdicts on Debian's haproxy and on Pillion.
import { readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import test from 'ava';
import { startRaw } from '#support/checks.js';
import { clientOf, rowsOf } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { freePort, listen, startOrigin } from '#support/origin.js';
import { writePki } from '#support/peer-configs.js';
import { OK, until } from '#support/wire.js';

for (const program of ['haproxy', 'pillion']) {
  test(`each kind of check gives its verdict (${program})`, async (t) => {
    const folder = scratchFolder(t);
    const { ca, identity } = await writePki(folder);
    const pem = readFileSync(identity);
    const secure = await listen(
      t,
      https.createServer({ cert: pem, key: pem }, (_, response) => response.end()),
    );
    const plain = await startOrigin(t, ({ url, headers }, response) => {
      const told = /^UP.*name=state\/s;/.test(headers['x-haproxy-server-state']);
      response.writeHead(url === '/state' ? (told ? 200 : 400) : Number(url.slice(1))).end('fine');
    });
    const proxied = await startRaw(t, (socket) =>
      socket.once('data', (bytes) => socket.end(/^PROXY /.test(bytes) ? OK : 'no\r\n\r\n')),
    );
    const silent = await startRaw(t, () => {});
    const script = (name, body) => {
      writeFileSync(join(folder, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
      return `option external-check\n external-check command ${join(folder, name)}`;
    };
    const cases = {
      connects: ['L4OK', '', plain.address],
      refused: ['L4CON', '', `127.0.0.1:${await freePort()}`],
      handshake: ['L6OK', '', `${secure.address} check-ssl verify none`],
      https: ['L7OK', 'option httpchk', `${secure.address} ssl ca-file ${ca}`],
      nottls: ['L6RSP', '', `${plain.address} check-ssl verify none`],
      status: ['L7STS', 'option httpchk /500', plain.address],
      body: ['L7RSP', 'option httpchk /200\n http-check expect string bad', plain.address],
      draining: ['L7OKC', 'option httpchk /404\n http-check disable-on-404', plain.address],
      state: ['L7OK', 'option httpchk /state\n http-check send-state', plain.address],
      proxy: ['L7OK', 'option httpchk', `${proxied.address} check-send-proxy`],
      silent: ['L7TOUT', 'option httpchk\n timeout check 100ms', silent.address],
      port: ['L4OK', '', `127.0.0.1:1 port ${plain.port}`],
      command: ['PROCOK', script('yes', '[ "$HAPROXY_SERVER_PORT" = 7 ]'), '127.0.0.1:7'],
      failing: ['PROCERR', script('no', 'exit 3'), '127.0.0.1:7'],
      hanging: ['PROCTOUT', script('slow', 'exec /bin/sleep 5'), '127.0.0.1:7 inter 200ms'],
    };
    const backends = Object.entries(cases).map(
      ([name, [, lines, server]]) => `backend ${name}\n ${lines}\n server s ${server} check`,
    );
    await startConfig(
      t,
      program,
      `
      global
        stats socket ${folder}/cli
        external-check
        insecure-fork-wanted
        max-spread-checks 10ms
      defaults
        mode http
        timeout connect 2s
        timeout server 2s
      ${backends.join('\n')}`,
    );
    const { ask } = clientOf(`${folder}/cli`);
    let verdicts;
    await until(async () => {
      const rows = rowsOf(await ask('show stat')).filter(({ svname }) => svname === 's');
      verdicts = rows.map((row) => [row.pxname, row.check_status.replace('* ', '')]);
      return verdicts.length > 0 && verdicts.every(([, status]) => status !== 'INI');
    });
    t.deepEqual(
      Object.fromEntries(verdicts),
      Object.fromEntries(Object.entries(cases).map(([name, [status]]) => [name, status])),
    );
  });
}
