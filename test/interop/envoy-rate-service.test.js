// Envoy itself passes the cases that test/envoy/rate-service.test.js holds Pillion to.
import test from 'ava';
import { rateServiceCases } from '#support/envoy-cases/rate-service.js';
import { envoyWith } from '#support/peer-configs.js';
import { startProgram } from '#support/process.js';

rateServiceCases(test.serial, (t, file) => startProgram(t, envoyWith(file)));
