// The settings for filters that a weighted cluster has, before those of its route and its virtual host.
import { httpFilter, typed } from '#support/envoy.js';
import { listenerOf } from '../http-draws.js';

export const weight = 0.3;

const SWITCH = 'type.googleapis.com/envoy.config.route.v3.FilterConfig';

function settings(random, label) {
  const change = () =>
    random.pick([
      { append: { header: { key: 'x-by', value: label } } },
      { append: { header: { key: 'x-by', value: label } } },
      { remove: 'x-by' },
    ]);
  const mutations = { request_mutations: [change()], response_mutations: [change()] };
  const abort = {
    http_status: random.int(410, 420),
    percentage: { numerator: random.pick([0, 0, 100]) },
  };
  const fault = typed('filters.http.fault.v3.HTTPFault', { abort });
  const off = { '@type': SWITCH, disabled: true };
  const own = {
    header_mutation: [
      typed('filters.http.header_mutation.v3.HeaderMutationPerRoute', { mutations }),
      off,
    ],
    fault: [fault, off, { '@type': SWITCH, config: fault, is_optional: random.chance() }],
  };
  return { typed_per_filter_config: random.fields(own, 0.4) };
}

export function make(random, world) {
  const chosen = random.pick(['a', 'b']);
  const clusters = ['a', 'b'].map((label) => ({
    name: world.name(label),
    weight: label === chosen ? 1 : 0,
    ...settings(random, label),
  }));
  const route = { match: { prefix: '/' }, route: { weighted_clusters: { clusters } } };
  return {
    listener: listenerOf([{ ...route, ...settings(random, 'route') }], {
      host: settings(random, 'host'),
      config: settings(random, 'config'),
      filters: [
        httpFilter(
          'header_mutation',
          'HeaderMutation',
          random.fields({ most_specific_header_mutations_wins: true }),
        ),
        httpFilter('fault', 'HTTPFault'),
      ],
    }),
    clusters: [world.cluster('a'), world.cluster('b')],
    requests: [{}],
  };
}
