import test from 'ava';
import { pillion } from '#support/process.js';

test("the demo's hop uses mutual TLS, so that stock learns who calls", async (t) => {
  const { stdout } = await pillion('demo', '--once');
  t.regex(stdout, /over mutual TLS[^]*→ 200 .* to spiffe:\/\/demo\/shop$/m);
});
