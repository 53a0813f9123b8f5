import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { resources } from '#support/engine.js';
import { send } from '#support/origin.js';
import { startRules } from '#support/rules.js';

async function valueOf(t, expression, options) {
  const { seen } = await startRules(t, { httpRequest: [`set-header x <%[${expression}]>`] });
  return (await seen(options)).x.slice(1, -1);
}

test('a denied request reaches no server, and a push changes the rules in place', async (t) => {
  const httpRequest = [
    'set-header x-client %[src]',
    'deny deny_status 403 if { path_beg /private }',
  ];
  const { port, origin, seen, push, engine } = await startRules(t, { httpRequest });
  t.like(await send(port, { path: '/private/a' }), {
    status: 403,
    body: '403 Forbidden (denied)\n',
  });
  t.is(origin.sockets.size, 0);
  t.is((await seen({ headers: { 'x-client': 'forged' } }))['x-client'], '127.0.0.1');
  await push({
    listeners: [{ ...engine.store.get('listener', 'in').spec, httpRequest: ['reject'] }],
  });
  await t.throwsAsync(send(port), { code: 'ECONNRESET' });
});

test("rule sets run in order, and a cluster's after-response allow ends only its own", async (t) => {
  const marks = (who) => ({
    httpRequest: [`add-header order ${who}`, 'allow', 'deny'],
    httpResponse: [`add-header order ${who}`, 'allow', 'deny'],
    httpAfterResponse: [
      `add-header order after-${who}`,
      'allow if { status 200 } { urlp(skip) -m found }',
    ],
  });
  const { port, seen } = await startRules(t, marks('l'), marks('c'));
  t.is((await seen()).order, 'l, c');
  t.is((await send(port)).headers.order, 'c, l, after-c, after-l');
  t.is((await send(port, { path: '/?skip=' })).headers.order, 'c, l, after-c, after-l');
});

test("a redirect gives exactly one response, and none of the server's body", async (t) => {
  const { port } = await startRules(t, {
    httpResponse: ['redirect location /moved if { status 200 }'],
    httpAfterResponse: ['set-header late yes'],
  });
  t.like(await send(port), { status: 302, body: '', headers: { location: '/moved', late: 'yes' } });
});

test('CR or LF in a sample splits neither a header nor the request line', async (t) => {
  const { seen } = await startRules(t, {
    httpRequest: ['set-header x %[urlp(a),url_dec]', 'set-path %[urlp(a),url_dec]'],
  });
  t.like(await seen({ path: '/?a=1%0d%0aevil:%20y' }), {
    x: '1  evil: y',
    evil: undefined,
    url: '/1%0D%0Aevil:%20y?a=1%0d%0aevil:%20y',
  });
});

test('a bad escape in url_dec yields no sample', async (t) => {
  t.is(await valueOf(t, 'urlp(a),url_dec,length', { path: '/?a=%4z' }), '');
});

test('integers are signed 64-bit, and saturate', async (t) => {
  t.is(await valueOf(t, 'int(9007199254740992),add(1)'), '9007199254740993');
  t.is(await valueOf(t, 'int(9223372036854775807),add(5)'), '9223372036854775807');
  t.is(await valueOf(t, 'int(-9223372036854775807),mul(3)'), '-9223372036854775808');
});

test("variables live as long as their scope, and a request's set-src touches no other", async (t) => {
  const count = (name) => [
    `set-var(${name}) var(${name},0),add(1)`,
    `add-header n %[var(${name})]`,
  ];
  const httpRequest = [
    ...['proc.n', 'sess.n', 'txn.n'].flatMap(count),
    'set-src hdr(as)',
    'set-header who "%[src] %[fc_src]"',
  ];
  const { seen } = await startRules(t, { httpRequest });
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  t.teardown(() => agent.destroy());
  t.like(await seen({ agent, headers: { as: '2001:DB8:0::1' } }), {
    n: '1, 1, 1',
    who: '2001:db8::1 127.0.0.1',
  });
  t.like(await seen({ agent }), { n: '2, 2, 1', who: '127.0.0.1 127.0.0.1' });
  t.like(await seen(), { n: '3, 1, 1' });
});

test('a route can have a condition on named ACLs', async (t) => {
  const routes = [{ match: { condition: 'if beta !METH_POST' }, cluster: 'app' }];
  const { port } = await startRules(t, {
    acls: ['beta cook(ring) beta', 'beta path /beta'],
    routes,
    defaultCluster: undefined,
  });
  const requests = [
    { headers: { cookie: 'a=1; ring=beta' } },
    { path: '/beta' },
    { path: '/beta', method: 'POST' },
    {},
  ];
  t.deepEqual(
    await Promise.all(requests.map(async (one) => (await send(port, one)).status)),
    [200, 200, 404, 404],
  );
});

test('a bad rule is refused with its place and cause', (t) => {
  for (const [rule, cause] of [
    ['set-heder a b', /action "set-heder"; did you mean "set-header"/],
    ['set-header a', /the format is missing/],
    ['set-header a %[scr]', /fetch "scr"; did you mean "src"/],
    ['set-header a %[src', /"]" is missing/],
    ['set-header a %[path,field(1)]', /write field\(index,delimiters/],
    ['set-header content-length 5', /frames the message/],
    ['set-status 200', /cannot be used in request rules/],
    ['set-var(foo) src', /"foo" is not a variable/],
    ['deny if nobody', /no ACL "nobody"/],
    ['deny if { status 200 }', /needs a response/],
    ['deny if { src 10.0.0.300 }', /not an IP address/],
    ['deny if { path_reg (a)\\1 }', /invalid escape/],
    ['deny if { path /a}', /"}" is missing/],
    ['deny if TRUE or', /a condition is missing/],
    ['allow when TRUE', /expected "if" or "unless"/],
    ['return string "a', /not closed/],
  ]) {
    const clusters = [{ name: 'app', httpRequest: ['allow', rule] }];
    const [message = ''] = checkResources(resources({ clusters }), true).map(describeRejection);
    t.regex(message, /^clusters\[app].http_request\[1]: /, rule);
    t.regex(message, cause);
  }
});

test('the keyword reference is current', (t) => {
  const generated = execFileSync(process.execPath, ['scripts/reference.js'], { encoding: 'utf8' });
  t.true(readFileSync('docs/keywords.md', 'utf8') === generated, 'run `npm run reference`');
});

test("a TCP session runs its cluster's content rules, and none for HTTP", async (t) => {
  const passing = await startRules(t, { mode: 'tcp' }, { httpRequest: ['deny'] });
  t.is((await send(passing.port)).status, 200);
  const { port, origin } = await startRules(
    t,
    { mode: 'tcp' },
    { tcpRequestContent: ['reject if LOCALHOST'] },
  );
  await t.throwsAsync(send(port));
  t.is(origin.sockets.size, 0);
});

test('a strict normalizer refuses a broken escape', async (t) => {
  const { port } = await startRules(t, {
    httpRequest: ['normalize-uri percent-to-uppercase strict'],
  });
  t.deepEqual(
    [(await send(port, { path: '/%2f' })).status, (await send(port, { path: '/%2' })).status],
    [200, 400],
  );
});
