// Global rate limits that are charged as a stream ends.
import { setTimeout as pause } from 'node:timers/promises';
import { httpFilter } from '#support/envoy.js';
import { grpcService } from '../filter-draws.js';
import { listenerOf, toApp } from '../http-draws.js';

export const weight = 0.2;

const TYPES = ['ratelimit.v3.RateLimitRequest', 'ratelimit.v3.RateLimitResponse'];
const PATIENCE = 15_000;

export function make(random, world) {
  const overall_code = random.pick([1, 1, 2]);
  const service = grpcService(world, 'limits', TYPES, () => ({ overall_code }));
  const limitOf = (descriptor_value, more) => ({
    actions: [{ generic_key: { descriptor_value } }],
    ...more,
  });
  const hits = random.fields({ hits_addend: [{ number: 3 }, { format: '%RESP(x-cost)%' }] }, 0.7);
  const early = random.some([limitOf('early')]);
  const filter = httpFilter('ratelimit', 'RateLimit', {
    domain: 'shop',
    timeout: '8s',
    rate_limit_service: { grpc_service: { envoy_grpc: { cluster_name: service.name } } },
    rate_limits: [...early, limitOf('late', { apply_on_stream_done: true, ...hits })],
  });
  // A refused request has no response of the server's to take its cost from.
  const isCharged = overall_code === 1 || early.length === 0 || !hits.hits_addend?.format;
  world.origin('app', (_, response) => response.setHeader('x-cost', '7').end());
  const calls = () => world.attempts.flatMap(({ message }) => message ?? []);
  return {
    listener: listenerOf([toApp(world)], { filters: [filter] }),
    clusters: [world.cluster('app'), service],
    async drive({ send }) {
      const { status } = await send({});
      const deadline = Date.now() + PATIENCE;
      while (calls().length < early.length + Number(isCharged) && Date.now() < deadline)
        await pause(20);
      return { status, calls: calls() };
    },
  };
}
