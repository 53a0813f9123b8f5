import test from 'ava';
import { startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

test('an allowed origin gets its preflight answered and its responses marked, and no other does', async (t) => {
  const cors = {
    origins: [{ suffix: '.shop.example' }],
    methods: ['PUT'],
    credentials: true,
    maxAge: 60_000,
  };
  const { port } = await startProxy(t, [(await startOrigin(t, 'served')).address], {
    listener: { filters: [{ cors }] },
  });
  const [good, bad] = ['https://www.shop.example', 'https://shop.example.net'];
  const preflight = (origin) =>
    send(port, { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'PUT' } });
  const allows = {
    'access-control-allow-origin': good,
    'access-control-allow-credentials': 'true',
  };
  t.like(await preflight(good), {
    body: '',
    headers: { ...allows, 'access-control-allow-methods': 'PUT', 'access-control-max-age': '60' },
  });
  t.is((await preflight(bad)).status, 403);
  t.like(await send(port, { headers: { origin: good } }), { body: 'served', headers: allows });
  const other = await send(port, { headers: { origin: bad } });
  t.like(other, { body: 'served', headers: { 'access-control-allow-origin': undefined } });
  t.regex(other.headers.vary, /origin/i);
});
