// The global rate limit filter works. The interop tests give the same cases to Envoy.
import test from 'ava';
import { rateServiceCases, replyLimitCases } from '#support/envoy-cases/rate-service.js';
import { startPillion } from '#support/process.js';

const start = (t, file) => startPillion(t, ['run', '--envoy-config', file]);

rateServiceCases(test.serial, start);
replyLimitCases(test.serial, start);
