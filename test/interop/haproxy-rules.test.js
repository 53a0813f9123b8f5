// The same rules and requests through HAProxy and Pillion must look the same to client and server.
import test from 'ava';
import { startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

const words = (text) => text.trim().split(/\s+/);

const EXPRESSIONS = words(String.raw`
  method url path pathq query base baseq req.ver src dst fe_name req.hdr(list) req.hdr(list,1) req.hdr(list,-2)
  req.hdr(list,9) req.fhdr(list) req.fhdr(list,1) req.hdr_cnt(list) req.fhdr_cnt(list) hdr_val(n) hdr_ip(ip)
  cook(b) cook(none) cook_cnt(b) cook_val(a) urlp(a) urlp(e) urlp_val(n) urlp(a),url_dec url,url_dec
  path,field(2,/) path,field(-1,/) path,field(2,/,0) path,field(-2,/,2) path,word(1,/) path,word(2,/.,2)
  path,word(-2,/) path,upper path,length path,ltrim(/a) path,rtrim(/s) path,regsub(/+,_,g) path,regsub(A,x,i)
  path,hex path,base64 path,ub64enc path,base64,b64dec path,url_enc path,crc32 path,sha1,hex path,sha2(384),hex
  path,digest(md5),hex path,hmac(sha256,a2V5),hex path,bytes(1,2) path,concat(-,txn.none,+) hdr_val(n),add(3),mul(-2)
  hdr_val(n),div(0) hdr_val(n),mod(5) hdr_val(n),xor(255),cpl hdr_val(n),odd,iif(odd,even) hdr_val(n),neg,hex
  src,ipmask(8) hdr_ip(ip),ipmask(24,32) ipv6(::1) bin(4142) bool(true) var(txn.none,fallback) url,json path,add_item(;,,x)`);

const CONDITIONS = [
  '{ path_beg /api /x }',
  '{ path_end -i .JS }',
  '{ path_dir /v1/ }',
  '{ path_sub v1/ }',
  '{ path_len 2:9 }',
  '{ path_reg -i ^/API/v[0-9]+ }',
  '{ hdr_dom(host) shop.example }',
  '{ hdr(list) b }',
  '{ req.fhdr(list) -m str b }',
  '{ hdr_val(n) gt 10 lt 0 }',
  '{ hdr_cnt(list) eq 0 }',
  '{ hdr_ip(ip) 10.0.0.0/8 2001:db8::/32 }',
  '{ urlp(a) second }',
  '{ urlp_len(e) 0 }',
  '{ cook(b) -m found }',
  '{ path,bytes(0,2) -m bin 2f61 }',
  'LOCALHOST !METH_GET',
  'METH_POST or { path / } HTTP_1.1',
  '! { path / } || FALSE',
  'HTTP_CONTENT',
];

const REQUESTS = [
  { path: '/' },
  { path: '/old/page?x=1' },
  {
    path: '/api/v1//app.js?a=b%20c+d&n=42&e=&a=second',
    headers: { list: ['a, b', '"c,d" , e'], n: '17', ip: '10.1.2.3', cookie: 'a=7; b=x; b=y' },
  },
  {
    path: '/xv1/a.b/',
    method: 'POST',
    body: 'hello',
    headers: { list: 'b', n: '-4', ip: '2001:db8:1::9' },
  },
];

const ODD_TARGETS = words(
  '/a/./b/. /././.a/..b /a/../../b /a/b/.. /a//../b/../ /.. /../../a/../b /%7e%2fx%41?b=%6a&a=2&aa&a=1',
);

const CONFIGURATIONS = {
  expressions: {
    httpRequest: EXPRESSIONS.map(
      (expression, n) => `set-header x${n}-${expression.replace(/\W+/g, '-')} <%[${expression}]>`,
    ),
  },
  conditions: {
    httpRequest: CONDITIONS.map(
      (condition, n) => `set-header x${n}-${condition.replace(/\W+/g, '-')} yes if ${condition}`,
    ),
  },
  rewrites: {
    httpRequest: [
      String.raw`replace-path ^/old/(.*) /new/\1`,
      'set-query %[query]&added=1 unless { path / }',
      'set-pathq /home?from=root if { path / }',
      'set-method PUT if METH_POST',
      String.raw`replace-value list ^(.)$ [\1]`,
      String.raw`replace-header cookie a=(\d+) n=\1`,
      'del-header i -m beg',
      'set-var-fmt(txn.note) "%[path] 100%%"',
    ],
    httpResponse: [
      'set-status 418 if { res.hdr(x-origin) yes }',
      'add-header note %[var(txn.note)]',
      'del-header x-origin',
    ],
    httpAfterResponse: ['set-header seen %[status]-%[srv_name]'],
  },
  ...Object.fromEntries(
    [
      'path-merge-slashes',
      'path-strip-dot',
      'path-strip-dotdot',
      'path-strip-dotdot full',
      'percent-decode-unreserved',
      'percent-to-uppercase',
      'query-sort-by-name',
    ].map((how) => [how, { httpRequest: [`normalize-uri ${how}`] }]),
  ),
  answers: {
    httpRequest: [
      'redirect prefix /new code 301 drop-query append-slash if { path_beg /old }',
      'redirect scheme https if METH_POST',
      'return status 202 content-type text/plain lf-string "you asked for %[path]" hdr x-n %[hdr(n)] if { path_beg /api }',
    ],
    httpResponse: ['deny status 451 content-type text/plain string gone'],
    httpAfterResponse: ['set-header seen %[status]'],
  },
};

const SETS = {
  httpRequest: 'http-request',
  httpResponse: 'http-response',
  httpAfterResponse: 'http-after-response',
};
const without = (headers, ...names) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !names.includes(name)));

async function observe(port, request) {
  const { status, headers, body } = await send(port, {
    ...request,
    headers: { host: 'www.shop.example:8080', ...request.headers },
  });
  return {
    status,
    headers: without(headers, 'date', 'connection', 'keep-alive', 'content-length'),
    body: body.startsWith('{') ? JSON.parse(body) : body,
  };
}

for (const [name, listener] of Object.entries(CONFIGURATIONS)) {
  test(`agrees with HAProxy on ${name}`, async (t) => {
    const origin = await startOrigin(t, ({ method, url, headers }, response) => {
      response
        .setHeader('x-origin', 'yes')
        .end(JSON.stringify({ method, url, ...without(headers, 'connection') }));
    });
    const theirs = await freePort();
    const rules = Object.entries(listener).flatMap(([set, lines]) =>
      lines.map((line) => `${SETS[set]} ${line}`),
    );
    const settings = [
      'mode http',
      ...['connect', 'client', 'server'].map((one) => `timeout ${one} 30s`),
      `bind 127.0.0.1:${theirs}`,
    ];
    const config = [
      'global',
      'maxconn 64',
      'expose-experimental-directives',
      'tune.maxrewrite 8000',
      'tune.http.maxhdr 200',
      'listen in',
      ...settings,
      ...rules,
      `server s0 ${origin.address}`,
      '',
    ];
    const haproxy = startProgram(t, ['haproxy', '-db', '-f', scratchFile(t, config.join('\n'))]);
    await until(async () => {
      if (haproxy.output().includes('ALERT')) throw new Error(haproxy.output());
      return send(theirs).catch(() => false);
    });
    const { port: ours } = await startProxy(t, [origin.address], { listener });
    const odd = /^(path|percent|query)-/.test(name) ? ODD_TARGETS.map((path) => ({ path })) : [];
    for (const request of [...REQUESTS, ...odd])
      t.deepEqual(await observe(ours, request), await observe(theirs, request), request.path);
  });
}
