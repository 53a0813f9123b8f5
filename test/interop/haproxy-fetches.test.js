// One haproxy.cfg, run by HAProxy and by Pillion, must give the same samples.
import net from 'node:net';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { clientHello, join } from '#support/hello.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { Peer, until } from '#support/wire.js';

const words = (text) => text.trim().split(/\s+/);

const OF_REQUEST = words(`
  base32 url32 url_ip url_port query req_ver capture.req.ver http_first_req fc_http_major req.proto_http
  req.hdr_names req.hdr_names(;) req.hdrs,hex req.hdrs_bin,hex req.body req.body_len req.body_size
  req.body_param(b) req.body_param req.body_param(e) hdr_ip(ip) hdr_ip(ip,1) hdr_ip(ip,2) hdr_ip(ip,3) hdr_ip(ip,4)
  cookie(a) cook cook(b) cook(q) cook(c) cook(e) cook_cnt cook_val(a) urlp urlp(a) urlp(sid,;) urlp(a,;) urlp_val(n)
  http_auth(staff) http_auth_user http_auth_pass http_auth_type http_auth_bearer http_auth_bearer(x-token)
  so_id so_name fe_id fe_name fe_defbe fe_conn fe_client_timeout fc_dst fc_src src_is_local dst_is_local
  nbsrv(app) str(app),nbsrv srv_is_up(app/a) srv_is_up(app/off) srv_weight(app/a) srv_uweight(app/a) be_conn(app)
  stopping proc thread meth(PURGE) env(PATH) env(NO_SUCH_VARIABLE) hostname unique-id`);

const OF_RESPONSE = words(`
  be_id be_name srv_id srv_name be_conn srv_conn(app/a) nbsrv be_server_timeout cur_server_timeout be_tunnel_timeout
  bc_dst bc_dst_port bc_src resp_ver capture.res.ver res.hdr_names res.body_size hdr(x-from) shdr_ip(x-from)
  res.cook res.cook(a) res.cook(Path) res.cook_cnt(a) scook_val(b) cookie(a) capture.req.method capture.req.uri`);

const OF_BYTES = words(`
  req.len req.payload(1,3),hex req.payload(20,0),hex req.payload(0,9999),hex req.payload_lv(3,2),hex
  req.payload_lv(0,1,+1),hex req.ssl_hello_type req.ssl_ver req.ssl_sni req.ssl_alpn req.ssl_st_ext
  req.rdp_cookie req.rdp_cookie(MSTSHASH) req.rdp_cookie(other) req.rdp_cookie_cnt
  distcc_param(DIST) distcc_param(ARGC) distcc_param(ARGV,2) distcc_body(ARGV,2),hex distcc_param(DOTI)`);

const REQUESTS = [
  { path: '/' },
  {
    path: '/p;sid=7;a=x?a=1&n=42;b',
    auth: 'ann:open:sesame',
    headers: { cookie: 'a=7; b = x ;q="1;2", c=3; e=; bare' },
  },
  {
    path: 'http://192.0.2.1:81/x?',
    auth: 'ann:wrong',
    headers: { host: '192.0.2.1:81', long: 'x'.repeat(300) },
  },
  { path: 'http://192.0.2.1/', headers: { host: '192.0.2.1' } },
  {
    method: 'POST',
    body: 'a=1&b=two%20words&e=&b=3',
    headers: {
      authorization: 'Bearer abc.def',
      'x-token': 'Bearer other',
      ip: '10.0.0.1:80, 10.0.0.2:x, name, 2001:db8::1',
    },
  },
];

const SESSIONS = [
  await clientHello({ servername: 'Shop.example', ALPNProtocols: ['h2', 'http/1.1'] }),
  await clientHello({ maxVersion: 'TLSv1.2' }),
  join('0300002b26e00000000000', Buffer.from('Cookie: mstshash=ann\r\n'), '0100080003000000'),
  Buffer.from('DIST00000001ARGC00000002ARGV00000002ccARGV00000003a.cDOTI00001000'),
];

/** Each sample goes into a variable of the process, which a later request reads. */
const keep = (ruleSet, expressions, condition = '') =>
  expressions.map(
    (one, n) =>
      `${ruleSet} set-var-fmt(proc.${ruleSet.replace(/\W/g, '')}${n}) <%[${one}]> ${condition}`,
  );

async function start(t, command, origin) {
  const [http, tcp] = [await freePort(), await freePort()];
  const sets = {
    'http-request': OF_REQUEST,
    'http-response': OF_RESPONSE,
    'tcp-request content': OF_BYTES,
  };
  const reports = Object.entries(sets).map(([ruleSet, expressions]) => {
    const name = ruleSet.replace(/\W/g, '');
    const format = expressions.map((_, n) => `%[var(proc.${name}${n})]`).join('|');
    return `http-request return status 200 content-type text/plain lf-string ${format} if { path /${name} }`;
  });
  const config = `
    global
      nbthread 1
    defaults
      mode http
      timeout connect 10s
      timeout client 20s
      timeout server 30s
      timeout tunnel 40s
    userlist staff
      user ann insecure-password open:sesame
    frontend in
      id 7
      bind 127.0.0.1:${http} name door
      option http-buffer-request
      unique-id-format id-%[path]
      ${[...reports, ...keep('http-request', OF_REQUEST)].join('\n')}
      default_backend app
    backend app
      id 9
      ${keep('http-response', OF_RESPONSE).join('\n')}
      server off ${origin.address} disabled
      server a ${origin.address} weight 3
    frontend raw
      mode tcp
      bind 127.0.0.1:${tcp}
      tcp-request inspect-delay 10s
      ${keep('tcp-request content', OF_BYTES, 'if WAIT_END').join('\n')}
      tcp-request content reject
  \n`;
  const program = startProgram(t, [...command, '-db', '-f', scratchFile(t, config, 'haproxy.cfg')]);
  let ended = false;
  program.exited.then(() => (ended = true));
  await until(async () => {
    if (ended) throw new Error(program.output());
    return send(http).catch(() => false);
  });
  const seen = async (ruleSet) => {
    const { body } = await send(http, { path: `/${ruleSet.replace(/\W/g, '')}` });
    return Object.fromEntries(body.split('|').map((value, n) => [sets[ruleSet][n], value]));
  };
  return {
    async request(request) {
      await send(http, { ...request, headers: { host: 'shop.example', ...request.headers } });
      return { request: await seen('http-request'), response: await seen('http-response') };
    },
    async session(bytes) {
      await new Peer(net.connect(tcp, '127.0.0.1').end(bytes)).rest();
      return seen('tcp-request content');
    },
  };
}

test('agrees with HAProxy on the samples of requests, responses and TCP sessions', async (t) => {
  const origin = await startOrigin(t, (request, response) => {
    response.setHeader('set-cookie', ['a=1; Path=/', 'b=22']).setHeader('x-from', '10.9.8.7');
    request.resume().on('end', () => response.end('body'));
  });
  const theirs = await start(t, ['haproxy', '-n', '64'], origin);
  const ours = await start(t, [process.execPath, 'bin/pillion.js'], origin);
  for (const request of REQUESTS)
    t.deepEqual(await ours.request(request), await theirs.request(request));
  for (const bytes of SESSIONS) t.deepEqual(await ours.session(bytes), await theirs.session(bytes));
});
