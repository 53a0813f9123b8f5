import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { askH2, connectH2, startH2Origin } from '#support/h2.js';
import { check, serve } from '#support/manual.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { Peer } from '#support/wire.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 60s\n timeout server 60s\n timeout connect 60s';

/** Texts here have "|" for each line's end. */
const wire = (text) => text.replaceAll('|', '\r\n');
const shown = (text) => text.replaceAll('\r\n', '|');

function connect(t, port, text = '') {
  const socket = net.connect({ host: '127.0.0.1', port, allowHalfOpen: true });
  t.teardown(() => socket.destroy());
  return new Peer(socket).write(wire(text));
}

/** It answers /N with the Nth script and a close, and anything else with the head that it got. */
function startRawOrigin(t, scripts = []) {
  const answer = async (socket) => {
    const peer = new Peer(socket);
    for (;;) {
      const head = shown(await peer.head());
      const script = scripts[/ \/(\d+) /.exec(head)?.[1]];
      if (script !== undefined) return socket.end(wire(script), 'latin1');
      peer.write(`${wire(`HTTP/1.1 200 OK|content-length: ${head.length + 1}||`)}${head}$`);
    }
  };
  // The loop ends when the proxy closes.
  return listen(
    t,
    net.createServer((socket) => answer(socket).catch(() => {})),
  );
}

/** One `listen` for each entry, with those lines. */
function proxies(origin, sections) {
  const listens = Object.entries(sections).map(
    ([name, lines]) =>
      `listen ${name}\n bind 127.0.0.1:PORT_${name}\n ${lines}\n server s ${origin.address}`,
  );
  return [DEFAULTS, ...listens].join('\n');
}

/** The head that the server got, or else the status. */
async function outcomeOf(t, port, request) {
  const client = connect(t, port, request);
  const status = await client.status();
  return status === 200 ? (await client.through('$')).slice(0, -1) : status;
}

test.serial('requests are passed on or refused by the rules of the frontend', async (t) => {
  const { ports } = await serve(
    t,
    proxies(await startRawOrigin(t), {
      usual: '',
      unsafe: 'option accept-unsafe-violations-in-http-request',
      renaming: 'http-request set-header host b',
    }),
  );
  const PLAIN = 'GET / HTTP/1.1|host: a||';
  const SOCKET = 'GET / HTTP/1.1|host: a|connection: upgrade|upgrade: websocket||';
  const rows = [
    ['usual', 'GET\t/\tHTTP/1.1|host: a||', PLAIN],
    ['usual', 'GET / HTTP/1.1|host: a|host: a||', PLAIN],
    ['usual', 'GET / HTTP/1.1|host: a|host: b||', 400],
    ['usual', 'GET / HTTP/1.1|host: a|keep-alive: 9|proxy-connection: x||'],
    ['usual', 'GET / HTTP/1.1|host: a|x: 1\x012||'],
    ['usual', 'GET / HTTP/1.1|host: a|x: 1\x002||', 400],
    ['usual', 'GET / HTTP/1.1|host: a|x y: 1||', 400],
    ['usual', 'GET / HTTP/1.0|content-length: 1||x', 413],
    ['usual', 'POST / HTTP/1.1|host: a|transfer-encoding: gzip, chunked||', 422],
    ['usual', `GET /${'a'.repeat(17_000)} HTTP/1.1|host: a||`, 414],
    ['usual', SOCKET, 400],
    ['usual', 'GET http://b/ HTTP/1.1|host: a||', 400],
    ['usual', 'GET /|', 400],
    ['usual', 'PLAY / RTSP/1.0||', 400],
    ['unsafe', 'GET / HTTP/1.1|host: a|x y: 1||', PLAIN],
    ['unsafe', 'GET http://b/ HTTP/1.1|host: a||'],
    ['renaming', 'GET http://a/ HTTP/1.1|host: a||', 'GET http://b/ HTTP/1.1|host: b||'],
    ['unsafe', 'GET /|', 'GET / HTTP/1.0|connection: keep-alive||'],
    ['unsafe', 'PLAY / RTSP/1.0||', 'PLAY / RTSP/1.0|connection: keep-alive||'],
  ];
  for (const [name, request, expected = request] of rows)
    t.is(await outcomeOf(t, ports[name], request), expected, request.slice(0, 80));
});

test.serial('a connection is not kept once it has come near its limit of violations', async (t) => {
  const sections = { in: 'option accept-unsafe-violations-in-http-request' };
  const text = proxies(await startRawOrigin(t), sections);
  const { ports } = await serve(t, ` tune.h1.fe.glitches-threshold 4\n${text}`);
  const client = connect(t, ports.in);
  for (const closes of [false, false, true]) {
    client.write(wire('GET / HTTP/1.1|host: a|x y: 1||'));
    t.is((await client.through('$')).includes('connection: close'), closes);
  }
});

test.serial(
  'responses keep the version, the framing and the fields that the server gave them',
  async (t) => {
    const REFUSED = /^HTTP\/1.1 502 /;
    const rows = [
      ['usual', 'HTTP/1.0 200 OK||end', /^HTTP\/1.0 200 OK\|\|end$/],
      ['usual', 'HTTP/1.1 200 OK||end', /^HTTP\/1.1 200 OK\|connection: close\|\|end$/],
      ['usual', '|HTTP/1.1  404|content-length: 0||', /^HTTP\/1.1 404 Not Found\|/],
      ['usual', 'HTTP/1.1 426 No|upgrade: x|content-length: 0||', /\|upgrade: x\|/],
      ['usual', 'HTTP/1.1 304 No|transfer-encoding: chunked||', /\|transfer-encoding: chunked\|/],
      ['usual', 'HTTP/1.1 200 OK|transfer-encoding: gzip||', REFUSED],
      ['usual', `HTTP/1.1 200 OK|${'x: 1|'.repeat(110)}|`, REFUSED],
      ['usual', 'HTTP/1.1 200 OK|x y: 1||', REFUSED],
      ['unsafe', 'HTTP/1.1 200 OK|x y: 1||', /^HTTP\/1.1 200 OK\|connection: close\|\|$/],
      ['unsafe', 'HTTP/1.1 1234 Odd||', /^HTTP\/1.1 1234 Odd\|/],
      ['unsafe', 'RTSP/1.0 200 OK||', /^RTSP\/1.0 200 OK\|/],
    ];
    const origin = await startRawOrigin(
      t,
      rows.map(([, script]) => script),
    );
    const { ports } = await serve(
      t,
      proxies(origin, { usual: '', unsafe: 'option accept-unsafe-violations-in-http-response' }),
    );
    for (const [index, [name, script, expected]] of rows.entries()) {
      const client = connect(t, ports[name], `GET /${index} HTTP/1.1|host: a|connection: close||`);
      t.regex(shown(await client.rest()), expected, script);
    }
  },
);

test.serial('a connection mode holds for the side that it is set on', async (t) => {
  const origin = await startRawOrigin(t);
  const rows = [
    ['option httpclose', '', true, false],
    ['', 'option httpclose', false, true],
    ['option http-server-close', '', false, true],
    ['option httpclose\n option http-keep-alive', '', false, false],
    ['', 'option http-server-close\n option http-pretend-keepalive', false, false],
  ];
  const sections = rows.map(
    ([front, back], index) => `frontend f${index}\n bind 127.0.0.1:PORT_${index}\n ${front}
      default_backend b${index}\nbackend b${index}\n ${back}\n server s ${origin.address}`,
  );
  const { ports } = await serve(t, [DEFAULTS, ...sections].join('\n'));
  for (const [index, [front, back, ...expected]] of rows.entries()) {
    const client = connect(t, ports[index], 'GET / HTTP/1.1|host: a||');
    const heads = [await client.head(), await client.through('$')];
    const closes = heads.map((head) => head.includes('connection: close'));
    t.deepEqual(closes, expected, `${front} / ${back}`);
  }
});

test.serial('a connection that sends nothing is answered, unless probes are ignored', async (t) => {
  const { ports } = await serve(
    t,
    proxies(await startRawOrigin(t), {
      patient: '',
      hasty: 'timeout http-request 20ms\n timeout http-keep-alive 60s',
      ignoring: 'timeout http-request 20ms\n option http-ignore-probes',
    }),
  );
  t.regex(await connect(t, ports.hasty).rest(), /^HTTP\/1.1 408 Request Time-out\r\n/);
  t.is(await connect(t, ports.ignoring).rest(), '');
  const leaving = connect(t, ports.patient);
  leaving.socket.end();
  t.regex(await leaving.rest(), /^HTTP\/1.1 400 Bad request\r\n/);
});

test.serial('rules see a whole URI for an HTTP/2 request, and the server a path', async (t) => {
  const { ports } = await serve(
    t,
    proxies(await startRawOrigin(t), {
      in: `http-request set-header url %[url]
        http-request replace-uri ^http://a/old(.*) http://b/new\\1`,
    }),
  );
  const session = connectH2(t, ports.in);
  const rows = [
    ['a:80', '/x?y', 'GET /x?y HTTP/1.1|host: a|url: http://a/x?y||$'],
    ['a:81', '/', 'GET / HTTP/1.1|host: a:81|url: http://a:81/||$'],
  ];
  for (const [authority, path, expected] of rows)
    t.like(await askH2(session, { ':authority': authority, ':path': path }), { body: expected });
  const { body } = await askH2(session, { ':authority': 'a', ':path': '/old/1' });
  t.regex(body, /^GET http:\/\/b\/new\/1 .*\|host: b\|/);
});

test.serial(
  'an HTTP/2 server gets :authority only for a request that had a whole URI',
  async (t) => {
    const origin = await startH2Origin(t, (stream, headers) => {
      stream.respond({ ':status': 200 });
      stream.end(`${headers[':authority']} ${headers.host}`);
    });
    const { ports } = await serve(t, proxies(origin, { in: 'default-server proto h2' }));
    const headers = { host: 'a' };
    t.like(await send(ports.in, { headers }), { body: 'undefined a' });
    t.like(await send(ports.in, { headers, path: 'http://a/' }), { body: 'a undefined' });
  },
);

test.serial(
  "the proxy's own pages have a text, and an error file says how its connection ends",
  async (t) => {
    const { ports } = await serve(
      t,
      proxies(await startRawOrigin(t), {
        in: `monitor-uri /up
        errorfile 410 DIR/gone
        option http-use-proxy-header
        http-request auth realm r if { path /auth }
        http-request deny deny_status 410 if { path /gone }
        http-request deny deny_status 429`,
      }),
      { gone: wire('HTTP/1.0 410 Left|x: y||away') },
    );
    const page = (title, text) => `<html><body><h1>${title}</h1>\n${text}\n</body></html>\n`;
    t.like(await send(ports.in, { path: '/up' }), { body: page('200 OK', 'Service ready.') });
    t.like(await send(ports.in, { path: '/up?' }), { status: 429 });
    t.like(await send(ports.in, { path: '/auth' }), { status: 401 });
    t.like(await send(ports.in, { path: 'http://a/auth', headers: { host: 'a' } }), {
      status: 407,
      headers: { 'proxy-authenticate': 'Basic realm="r"' },
    });
    const gone = await connect(t, ports.in, 'GET /gone HTTP/1.1|host: a||').rest();
    t.regex(shown(gone), /^HTTP\/1.0 410 Left\|x: y\|.*\|away$/);
  },
);

test.serial(
  'an error file must be for a status that has a page, and be as long as it says',
  async (t) => {
    const files = {
      good: wire('HTTP/1.1 403 No|content-length: 1||x'),
      short: wire('HTTP/1.1 403 No|content-length: 2||x'),
    };
    const rows = { '403 DIR/good': true, '418 DIR/good': false, '403 DIR/short': false };
    for (const [words, valid] of Object.entries(rows)) {
      const text = `${DEFAULTS}\nfrontend in\n bind :1\n errorfile ${words}`;
      t.like(await check(t, text, files), { valid }, words);
    }
  },
);

test.serial('allow ends the http-request rules, and the redirect lines still follow', async (t) => {
  const { ports } = await serve(
    t,
    proxies(await startOrigin(t), {
      in: `http-request allow if { path_beg /open }
        http-request deny
        redirect location /new if { path /open/old }`,
    }),
  );
  for (const [path, status] of Object.entries({ '/open': 200, '/open/old': 302, '/': 403 }))
    t.like(await send(ports.in, { path }), { status }, path);
});

test.serial(
  'the HTTP keywords of a TCP frontend hold once its backend has made it speak HTTP',
  async (t) => {
    const origin = await startRawOrigin(t);
    const { ports } = await serve(
      t,
      `${DEFAULTS}
    frontend in
      mode tcp
      bind 127.0.0.1:PORT_in
      option forwardfor
      monitor-uri /up
      http-request set-header x 1
      default_backend web
    backend web
      server s ${origin.address}`,
    );
    t.regex((await send(ports.in)).body, /\|x: 1\|x-forwarded-for: 127.0.0.1\|/);
    t.regex((await send(ports.in, { path: '/up' })).body, /Service ready/);
  },
);

test.serial('without a tunnel timeout, that of the client ends a silent TCP session', async (t) => {
  const { ports } = await serve(
    t,
    proxies(await startRawOrigin(t), { in: 'mode tcp\n timeout client 50ms' }),
  );
  t.is(await connect(t, ports.in).rest(), '');
});

test.serial(
  'global switches allow an old payload, hide WebSockets and limit streams',
  async (t) => {
    const switches = ` h1-accept-payload-with-any-method
    h1-do-not-close-on-insecure-transfer-encoding
    h2-workaround-bogus-websocket-clients
    tune.h2.fe.max-total-streams 1`;
    const { ports } = await serve(t, `${switches}\n${proxies(await startOrigin(t), { in: '' })}`);
    t.is(await connect(t, ports.in, 'GET / HTTP/1.0|content-length: 1||x').status(), 200);
    const both = 'POST / HTTP/1.1|host: a|content-length: 5|transfer-encoding: chunked||0||';
    t.notRegex(await connect(t, ports.in, both).head(), /connection: close/);
    const session = connectH2(t, ports.in);
    const [settings] = await once(session, 'remoteSettings');
    t.false(settings.enableConnectProtocol);
    const [answer] = await Promise.all([askH2(session), once(session, 'goaway')]);
    t.is(answer.status, 200);
  },
);
