import test from 'ava';
import { Series } from '../../sidecar/admin/status/page/series.js';

const BOUNDS = [10, 20];
const traffic = (streams, serverErrors, durations) => ({ streams, serverErrors, durations });

test('rates and quantiles come from the difference between polls', (t) => {
  const series = new Series();
  series.add(1000, traffic(500, 100, [0, 0, 500]), BOUNDS);
  t.is(series.latest.rate, null);
  series.add(3000, traffic(600, 105, [50, 50, 500]), BOUNDS);
  t.deepEqual(series.latest, { rate: 50, errors: 0.05, p50: 10, p99: 19.8 });
});

test('a restart gives no negative rate', (t) => {
  const series = new Series();
  series.add(9000, traffic(500, 0, [500, 0, 0]), BOUNDS);
  series.add(1000, traffic(2, 0, [2, 0, 0]), BOUNDS);
  series.add(2000, traffic(2, 0, [2, 0, 0]), BOUNDS);
  t.deepEqual(series.points, [{ rate: 0, errors: null, p50: null, p99: null }]);
});
