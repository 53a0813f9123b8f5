// Envoy itself passes the cases that test/envoy/routing.test.js holds Pillion to.
import test from 'ava';
import { routingCases } from '#support/envoy-cases/routing.js';
import { envoyWith } from '#support/peer-configs.js';
import { startProgram } from '#support/process.js';

routingCases(test.serial, (t, file) => startProgram(t, envoyWith(file)));
