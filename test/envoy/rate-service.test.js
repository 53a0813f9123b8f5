// The global rate limit filter works. The interop tests give the same cases to Envoy.
import test from 'ava';
import { rateServiceCases } from '#support/envoy-cases/rate-service.js';
import { startPillion } from '#support/process.js';

rateServiceCases(test.serial, (t, file) => startPillion(t, ['run', '--envoy-config', file]));
