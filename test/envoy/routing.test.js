// Envoy's routes are served as Envoy serves them. The interop tests give the same cases to Envoy.
import test from 'ava';
import { routingCases } from '#support/envoy-cases/routing.js';
import { startPillion } from '#support/process.js';

routingCases(test.serial, (t, file) => startPillion(t, ['run', '--envoy-config', file]));
