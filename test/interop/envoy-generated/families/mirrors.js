// The copies of a request that go to other clusters.
import { setTimeout as pause } from 'node:timers/promises';
import { allOrNone, forgetLastHop, headerLines, listenerOf, toApp } from '../http-draws.js';

/** Nothing tells a client that a copy has arrived, or that none will. */
const WAIT_FOR_COPIES = 250;

export const weight = 0.5;
export const concurrency = 32;

function mirrors(random, world) {
  const policy = (label) => ({
    ...random.pick([{ cluster: world.name(label) }, { cluster_header: `x-to-${label}` }]),
    ...random.fields({
      runtime_fraction: () => allOrNone(random),
      disable_shadow_host_suffix_append: true,
      host_rewrite_literal: 'copy.test',
    }),
  });
  return { request_mirror_policies: random.some(['one', 'two', 'missing'], 0.3).map(policy) };
}

export function make(random, world) {
  const copies = [];
  const keep = (_, response, attempt) => {
    copies.push(attempt);
    response.writeHead(500).end();
  };
  for (const label of ['one', 'two']) world.origin(label, keep, { ignore: () => true });
  const rewrites = random.fields({
    prefix_rewrite: '/new/',
    host_rewrite_literal: 'new.test:81',
    timeout: ['0s', '30s'],
  });
  const added = { request_headers_to_add: [{ header: { key: 'x-added', value: '1' } }] };
  const order = (copy) => `${copy.server} ${copy.headers['x-number']}`;
  return {
    listener: listenerOf([toApp(world, { ...mirrors(random, world), ...rewrites }, added)], {
      host: {
        ...mirrors(random, world),
        ...random.fields({ include_request_attempt_count: true }),
      },
      config: { ...mirrors(random, world), validate_clusters: false },
    }),
    clusters: ['app', 'one', 'two'].map((label) => world.cluster(label)),
    requests: random.list(3, 3, (at) => ({
      http2: random.chance(0.3),
      host: random.pick(['h', 'h:80', '[::1]:80', '10.0.0.1']),
      path: '/a?q',
      headers: [
        ['x-number', `${at}`],
        ...headerLines(random, { 'x-to-one': [world.name('one'), 'none'] }, 0.7),
        ...headerLines(random, { 'x-forwarded-for': ['10.0.0.1'] }, 0.3),
      ],
      ...random.pick([{}, { method: 'POST', body: 'data' }]),
    })),
    stated: [{ row: 'Headers', mask: ({ driven = [] }) => driven.forEach(forgetLastHop) }],
    async drive() {
      await pause(WAIT_FOR_COPIES);
      return copies.toSorted((a, b) => order(a).localeCompare(order(b)));
    },
  };
}
