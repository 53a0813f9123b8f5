// Which pushed resources are refused. Each is a valid one with one place changed.
import { bootstrapFor, controlPlaneOf } from '../control-plane.js';
import { damaged } from '../damage.js';
import { CLUSTERS, DOUBTFUL_CLUSTERS, DOUBTFUL_LISTENERS, LISTENERS } from '../samples.js';

export const concurrency = 1;

const PUSHES = 8;
/** Another address could be anybody's, and other endpoints would be waited for. */
const SPARED = /^name|^address|socket_address\.(address|port_value)$|service_name$/;

/** The changes that may give what Envoy takes, though it can make no use of it, or what is beyond a limit of ours. */
const REFUSED_ONLY_HERE = [
  /(_to_remove\.\d|\.key|cookie\.name|host_rewrite_literal|_check\.(path|host|authority)) = "/,
  /(typed_config\.cluster|domains\.\d) = ""/,
  /(lb_endpoints\.\d(\.endpoint(\.address)?)?|filter_chains\.\d(\.filters(\.0)?)?) = (undefined|{})/,
  /minimum_ring_size = 0$/,
  /(choice_count|max_connect_attempts|num_retries|max_headers_count|\.weight) = \d{3,}/,
];

function mask({ driven }) {
  for (const change of Object.keys(driven ?? {}))
    if (REFUSED_ONLY_HERE.some((form) => form.test(change))) delete driven[change];
}

function trialOf(random, world) {
  const isListener = random.chance(0.6);
  const isDoubtful = random.chance(0.3);
  const [valid, doubtful] = isListener
    ? [LISTENERS, DOUBTFUL_LISTENERS]
    : [CLUSTERS, DOUBTFUL_CLUSTERS];
  const samples = isDoubtful ? doubtful : valid;
  const at = random.int(0, samples.length - 1);
  const kind = isListener ? 'listeners' : 'clusters';
  const resource = isListener
    ? { name: world.name('in'), address: world.address('in'), ...samples[at](world.name('app')) }
    : world.cluster('other', samples[at], ['app']);
  if (isDoubtful) return { kind, resource, change: `doubtful ${kind}[${at}] = as it is` };
  return { kind, ...damaged(random, resource, SPARED) };
}

export async function make(random, world) {
  const plane = await controlPlaneOf(world);
  const app = world.cluster('app');
  const trials = random.list(PUSHES, PUSHES, () => trialOf(random, world));
  return {
    bootstrap: bootstrapFor('sotw'),
    ready: false,
    stated: [{ row: 'Validation', mask }],
    async drive() {
      await plane.clear();
      await plane.push('clusters', { put: [app] });
      const refusals = {};
      for (const { kind, resource, change } of trials) {
        refusals[change] = (await plane.push(kind, { once: [resource] })).length > 0;
      }
      return refusals;
    },
  };
}
