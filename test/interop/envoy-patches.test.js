// Envoy itself passes the cases that test/envoy/patches.test.js holds Pillion to.
import test from 'ava';
import { patchCases } from '#support/envoy-cases/patches.js';
import { envoyWith } from '#support/peer-configs.js';
import { startProgram } from '#support/process.js';

patchCases(test.serial, (t, file) => startProgram(t, envoyWith(file)));
