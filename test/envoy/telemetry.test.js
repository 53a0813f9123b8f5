// Envoy's access logs and tracing. The interop tests give the shared cases to Envoy.
import { tmpdir } from 'node:os';
import test from 'ava';
import { phaseCases } from '#support/envoy-cases/log-phases.js';
import { logCases } from '#support/envoy-cases/logs.js';
import { traceCases } from '#support/envoy-cases/traces.js';
import { startPillion } from '#support/process.js';

const start = (t, file) =>
  startPillion(t, ['run', '--envoy-config', file], { PILLION_LOG_DIR: tmpdir() });

logCases(test.serial, start);
phaseCases(test.serial, start);
traceCases(test.serial, start);
