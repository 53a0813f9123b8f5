import test from 'ava';
import fc from 'fast-check';
import { Headers } from '#sidecar/http/headers.js';
import { RequestHead } from '#sidecar/http/message.js';
import { makePathStrict } from '#sidecar/http/strict-path.js';
import { startProxy } from '#support/engine.js';
import { askH2, connectH2 } from '#support/h2.js';
import { startQuicListener, startQuicSender } from '#support/h3.js';
import { send, startOrigin } from '#support/origin.js';

const listener = { strictPaths: true, httpRequest: ['deny if { path_beg /admin }'] };

/** Each target, with what the server sees or the status that refuses it. */
const CASES = {
  '/': '/',
  '/a/./b//c/../d/': '/a/b/d/',
  '/a/b/..': '/a/',
  '/../../a': '/a',
  '/%7Eann/%41%20%c3%a9%252f': '/~ann/A%20%C3%A9%252f',
  '/.well-known/...;v=1/a..': '/.well-known/...;v=1/a..',
  '/cart/;jsessionid=1': '/cart/;jsessionid=1',
  '//a?next=/x/..%2f//%61\\': '/a?next=/x/..%2f//%61\\',
  '//admin': 403,
  '/./admin': 403,
  '/x//../admin': 403,
  '/%61dmin': 403,
  '/x/%2e%2E/admin': 403,
  '/%2Fadmin': 400,
  '/x/..%2fadmin': 400,
  '/x\\..\\admin': 400,
  '/x/..%5cadmin': 400,
  '/x/..;/admin': 400,
  '/x/%2e.;a=b/admin': 400,
  '/x/..%3b/admin': 400,
  '/.;/admin': 400,
  '/;/admin': 400,
  '/x/%%32%65%%32%65/admin': 400,
  '/a%00': 400,
};

const echo = (t) => startOrigin(t, (request, response) => response.end(request.url));

async function checkCases(t, ask) {
  for (const [target, expected] of Object.entries(CASES)) {
    const { status, body } = await ask(target);
    t.is(status === 200 ? String(body) : status, expected, target);
  }
}

test('strict_paths gives rules and the server one spelling, on HTTP/1', async (t) => {
  const { port } = await startProxy(t, [(await echo(t)).address], { listener });
  await checkCases(t, (path) => send(port, { path }));
  const absolute = (path) => send(port, { path, headers: { host: 'a' } });
  t.is((await absolute('http://a/x/../admin')).status, 403);
  t.is((await absolute('http://a/x/../b?c')).body, 'http://a/b?c');
  t.is((await absolute('http://b\\admin@a/')).status, 400);
  t.is((await send(port, { method: 'OPTIONS', path: '*' })).body, '*');
});

test('strict_paths holds on HTTP/2', async (t) => {
  const { port } = await startProxy(t, [(await echo(t)).address], { listener });
  const session = await connectH2(t, port);
  await checkCases(t, (path) => askH2(session, { ':path': path }));
});

test('strict_paths holds on HTTP/3', async (t) => {
  const far = await startQuicListener(t, (await echo(t)).address, { listener });
  const { port } = await startQuicSender(t, far.port);
  await checkCases(t, (path) => send(port, { path }));
});

test('without it a path passes as it was sent, and a TCP listener cannot have it', async (t) => {
  const { address } = await echo(t);
  const { port } = await startProxy(t, [address]);
  t.is((await send(port, { path: '//a/../%2f' })).body, '//a/../%2f');
  await t.throwsAsync(startProxy(t, [address], { listener: { mode: 'tcp', strictPaths: true } }), {
    message: /strict_paths.*needs mode http/,
  });
});

test('neither a URL parser nor a second sidecar finds anything to change in a strict path', (t) => {
  const pieces = ['/', '/', '.', '..', 'a', ';', '%2e', '%2F', '%25', '%', '2', 'e', '%61', '\\'];
  const strict = (target) => {
    const head = new RequestHead('GET', target, '1.1', new Headers());
    return makePathStrict(head) === null ? head.target : null;
  };
  const property = fc.property(fc.array(fc.constantFrom(...pieces)), (chosen) => {
    const path = strict(`/${chosen.join('')}`);
    return path === null || (strict(path) === path && new URL(path, 'http://a').pathname === path);
  });
  t.notThrows(() => fc.assert(property, { seed: 1, numRuns: 3000 }));
});
