// What meshes commonly patch into Envoy's resources works. The interop tests give the same cases to Envoy.
import test from 'ava';
import { patchCases } from '#support/envoy-cases/patches.js';
import { startPillion } from '#support/process.js';

patchCases(test.serial, (t, file) => startPillion(t, ['run', '--envoy-config', file]));
