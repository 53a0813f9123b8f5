// How many resources may have sources of their own.
import { join } from 'node:path';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Feed } from '#sidecar/envoy/xds/feed.js';
import { Links } from '#sidecar/envoy/xds/links.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';

test('a resource past the 1,000th is not asked for until another has gone', (t) => {
  const warnings = [];
  const diagnostics = new Diagnostics((_level, _part, message) => warnings.push(message));
  const feed = new Feed('secret', undefined, new Map(), {});
  const links = new Links([feed], { node: { id: 'one' }, clock: new ManualClock(), diagnostics });
  const server = { address: `unix:${join(scratchFolder(t), 'agent')}`, protocol: 'sotw' };
  const source = { id: 'agent', provider: { type: 'grpc', server } };
  const names = Array.from({ length: 1001 }, (_, at) => `s${at}`);
  feed.wanted = new Map(names.map((name) => [name, { ...source, name }]));
  links.follow(feed);
  feed.wanted.delete('s0');
  links.follow(feed);
  const hasLink = links.own.get('secret').has('s1000');
  links.close();
  t.deepEqual(warnings, [
    'secret "s1000" is not asked for: at most 1000 resources can have sources of their own',
  ]);
  t.true(hasLink);
});
