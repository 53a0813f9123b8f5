// A memory limit that no shedding can meet. The guard gives up only after 30 s.
import test from 'ava';
import { until } from '#support/wire.js';
import { meshOf, startWorkers } from '#support/workers.js';

test('/live fails, and workers are replaced, when memory stays short', async (t) => {
  const ballast = '--import=data:text/javascript,globalThis.ballast=Buffer.alloc(1e8,1)';
  const flags = ['--memory-limit', '128Mi'];
  const workers = await startWorkers(t, meshOf(['127.0.0.1:1']), flags, { NODE_OPTIONS: ballast });
  t.is((await workers.admin('/live')).status, 200);
  await workers.printed(/worker \d has ended \(exit code 1\)/);
  await until(async () => (await workers.admin('/live')).status === 503);
  t.regex(workers.output(), /worker \d: shedding load for 30 s has not freed enough/);
});
