// Envoy itself passes the cases that test/envoy/access.test.js holds Pillion to.
import test from 'ava';
import { controlCases } from '#support/envoy-cases/control.js';
import { requestCases } from '#support/envoy-cases/requests.js';
import { tlsCases } from '#support/envoy-cases/tls.js';
import { envoyWith } from '#support/peer-configs.js';
import { startProgram } from '#support/process.js';

const start = (t, file) => startProgram(t, envoyWith(file));

requestCases(test.serial, start);
tlsCases(test.serial, start);
controlCases(test.serial, start);
