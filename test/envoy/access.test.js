// What Envoy's fields say of access and TLS is enforced. The interop tests give the same cases to Envoy.
import test from 'ava';
import { controlCases } from '#support/envoy-cases/control.js';
import { requestCases } from '#support/envoy-cases/requests.js';
import { tlsCases } from '#support/envoy-cases/tls.js';
import { startPillion } from '#support/process.js';

const start = (t, file) => startPillion(t, ['run', '--envoy-config', file]);

requestCases(test.serial, start);
tlsCases(test.serial, start);
controlCases(test.serial, start);
