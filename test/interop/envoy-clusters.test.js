// Envoy itself passes the cases that test/envoy/clusters.test.js holds Pillion to.
import test from 'ava';
import { chainCases, sourceCase } from '#support/envoy-cases/chains.js';
import { clusterCases } from '#support/envoy-cases/clusters.js';
import { envoyWith } from '#support/peer-configs.js';
import { startPillion, startProgram } from '#support/process.js';

const start = (t, file) => startProgram(t, envoyWith(file));

clusterCases(test.serial, start);
chainCases(test.serial, start);
sourceCase(test.serial, start, 'Envoy');
sourceCase(test.serial, (t, file) => startPillion(t, ['run', '--envoy-config', file]), 'Pillion');
