import net from 'node:net';
import test from 'ava';
import { serve } from '#support/manual.js';
import { listen, send } from '#support/origin.js';
import { Peer } from '#support/wire.js';

const [END_REQUEST, STDIN, STDOUT] = [3, 5, 6];

function record(type, text) {
  return String.fromCharCode(1, type, 0, 1, text.length >> 8, text.length & 0xff, 0, 0) + text;
}

/** It answers with all that it was sent, in which a parameter is two lengths, its name and its value. */
async function echo(socket) {
  const peer = new Peer(socket);
  const seen = await peer.through(record(STDIN, ''));
  peer.write(record(STDOUT, `Content-Type: text/plain\r\n\r\n${seen}`));
  peer.write(record(STDOUT, '') + record(END_REQUEST, '\0'.repeat(8)));
}

test('in haproxy.cfg, the parameters that depend on others follow set-param', async (t) => {
  const application = await listen(t, net.createServer(echo));
  const { ports } = await serve(
    t,
    `fcgi-app site
      docroot /www
      pass-header content-type
      set-param SCRIPT_NAME /front.php
      set-param PATH_INFO %[path]
    listen in
      mode http
      bind 127.0.0.1:PORT_in
      option http-restrict-req-hdr-names preserve
      use-fcgi-app site
      server s ${application.address} proto fcgi`,
  );
  const sent = { host: 'a:81', x_odd: '1' };
  const { headers, body } = await send(ports.in, { path: '/page', headers: sent });
  const expected = {
    SCRIPT_FILENAME: '/www/front.php',
    PATH_TRANSLATED: '/www/page',
    SERVER_NAME: 'a:81',
    HTTP_X_ODD: '1',
  };
  for (const [name, value] of Object.entries(expected))
    t.true(body.includes(String.fromCharCode(name.length, value.length) + name + value), name);
  t.false(body.includes('QUERY_STRING'));
  t.truthy(headers.date);
});
