// How many secrets may have streams of their own.
import { join } from 'node:path';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { SecretStreams } from '#sidecar/envoy/xds/secret-streams.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';

test('a secret past the 1,000th is not asked for until another has gone', (t) => {
  const warnings = [];
  const diagnostics = new Diagnostics((_level, _part, message) => warnings.push(message));
  const feed = { typeUrl: 'secret', rejections: new Map(), heldVersions: () => [] };
  const streams = new SecretStreams(feed, { id: 'one' }, new ManualClock(), diagnostics);
  const server = { address: `unix:${join(scratchFolder(t), 'agent')}`, protocol: 'sotw' };
  const wanted = new Map(Array.from({ length: 1001 }, (_, at) => [`s${at}`, { server }]));
  streams.follow(wanted);
  wanted.delete('s0');
  streams.follow(wanted);
  const hasStream = streams.streams.has('s1000');
  streams.close();
  t.deepEqual(warnings, [
    'secret "s1000" is not asked for: at most 1000 secrets can have streams of their own',
  ]);
  t.true(hasStream);
});
