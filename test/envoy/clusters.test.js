// Envoy's clusters, chains and tcp_proxy behave as Envoy's own. The interop tests give the same cases to Envoy.
import test from 'ava';
import { chainCases } from '#support/envoy-cases/chains.js';
import { clusterCases } from '#support/envoy-cases/clusters.js';
import { startPillion } from '#support/process.js';

const start = (t, file) => startPillion(t, ['run', '--envoy-config', file]);

clusterCases(test.serial, start);
chainCases(test.serial, start);
