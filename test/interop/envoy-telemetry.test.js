// Envoy itself passes the cases that test/envoy/telemetry.test.js holds Pillion to.
import test from 'ava';
import { phaseCases } from '#support/envoy-cases/log-phases.js';
import { logCases } from '#support/envoy-cases/logs.js';
import { traceCases } from '#support/envoy-cases/traces.js';
import { envoyWith } from '#support/peer-configs.js';
import { startProgram } from '#support/process.js';

const start = (t, file) =>
  startProgram(t, [...envoyWith(file), '--file-flush-interval-msec', '50']);

logCases(test.serial, start);
phaseCases(test.serial, start);
traceCases(test.serial, start);
