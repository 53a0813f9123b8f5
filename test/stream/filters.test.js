import test from 'ava';
import { Headers } from '#sidecar/http/headers.js';
import { ResponseHead, UNKNOWN_LENGTH } from '#sidecar/http/message.js';
import { Verdict } from '#sidecar/stream/filter.js';
import { startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

const HOOKS = ['onRequest', 'onAttempt', 'onResponse', 'onSend', 'onAttemptEnd', 'onEnd'];
const filter = (name, hooks) => ({ name, attach: () => hooks });
const recorder = (name, calls) =>
  filter(
    name,
    Object.fromEntries(HOOKS.map((hook) => [hook, () => void calls.push(`${name}.${hook}`)])),
  );

async function startEcho(t, ...filters) {
  const origin = await startOrigin(t, (request, response) => request.pipe(response));
  return startProxy(t, [origin.address], { filters });
}

test('request hooks run in order, and the others in reverse', async (t) => {
  const calls = [];
  await send(
    (await startEcho(t, recorder('a', calls), filter('absent', null), recorder('b', calls))).port,
  );
  t.deepEqual(
    calls,
    HOOKS.flatMap((hook, index) => [...(index < 2 ? 'ab' : 'ba')].map((name) => `${name}.${hook}`)),
  );
});

for (const [when, schedule] of [
  ['later', setImmediate],
  ['before its hook returns', (work) => work()],
]) {
  test(`a filter may pause both messages and resume ${when}, and no byte is lost`, async (t) => {
    const pause = (stream) => (schedule(() => stream.resume()), Verdict.Pause);
    const { port } = await startEcho(t, filter('slow', { onRequest: pause, onResponse: pause }));
    for (const body of ['', 'short', '0123456789'.repeat(200_000)]) {
      t.true((await send(port, { method: 'POST', body })).body === body);
    }
  });
}

test('filters may transform both payloads', async (t) => {
  const append = (suffix) => (next) => ({
    data: (...bytes) => next.data(...bytes),
    end(trailers) {
      next.data(Buffer.from(suffix), 0, suffix.length);
      next.end(trailers);
    },
  });
  const hooks = {
    onRequest(stream) {
      stream.request.bodyLength = UNKNOWN_LENGTH;
      stream.transformRequestBody(append(' there'));
    },
    onResponse(stream) {
      stream.response.bodyLength = UNKNOWN_LENGTH;
      stream.transformResponseBody(append(' and back'));
    },
  };
  const { port } = await startEcho(t, filter('append', hooks));
  t.is((await send(port, { method: 'POST', body: 'sent' })).body, 'sent there and back');
});

for (const hook of ['onRequest', 'onAttempt', 'onResponse', 'onSend']) {
  test(`a filter may answer from ${hook}, once, and every filter hears the end`, async (t) => {
    const calls = [];
    const deny = (stream) =>
      stream.respond(new ResponseHead(403, 'No', '1.1', new Headers()), Buffer.from('denied'));
    const { port } = await startEcho(t, filter('deny', { [hook]: deny }), recorder('b', calls));
    t.like(await send(port, { method: 'POST', body: 'secret' }), { status: 403, body: 'denied' });
    t.is(calls.filter((call) => call === 'b.onEnd').length, 1);
  });

  test(`a filter that throws from ${hook} fails its own stream with 500, and no other`, async (t) => {
    const calls = [];
    const broken = (stream) => {
      if (stream.request.path === '/bad') throw new Error('broken');
    };
    const { port, messages } = await startEcho(
      t,
      filter('f', { [hook]: broken }),
      recorder('b', calls),
    );
    t.is((await send(port, { path: '/bad' })).status, 500);
    t.is((await send(port)).status, 200);
    t.is(calls.filter((call) => call === 'b.onEnd').length, 2);
    t.true(messages.includes('error filter: f: broken'));
  });
}
