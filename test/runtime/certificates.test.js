// OCSP without a real responder.
import test from 'ava';
import { loadOptional } from '#sidecar/base/optional.js';
import { startEngine } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { Authority } from '#support/pki.js';
import { startSilent } from '#support/silent.js';
import { until } from '#support/wire.js';

test('a missing library is named', (t) => {
  t.throws(() => loadOptional('not-installed', 'OCSP'), {
    message: /OCSP needs the optional package "not-installed"/,
  });
});

test('a silent responder times out', async (t) => {
  const { sockets, address } = await startSilent(t);
  const authority = await Authority.create('ca');
  const clock = new ManualClock();
  const { push, messages } = await startEngine(t, { clock });
  const ocsp = { update: true, responder: `http://${address}/`, issuer: authority.pem };
  await push({ secrets: [{ name: 'own', ...(await authority.issue({})), ocsp }] });
  clock.advance(1);
  await until(() => sockets.length === 1);
  clock.advance(10_001);
  await until(() => messages.some((line) => line.includes('ocsp')));
  t.regex(messages.at(-1), /no new response: .* no answer in 10000 ms/);
});
