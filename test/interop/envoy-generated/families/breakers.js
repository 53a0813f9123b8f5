// How many requests a circuit breaker lets through, holds back and refuses, while the server answers none.
import { setTimeout as pause } from 'node:timers/promises';
import { clusterOf, endpointAt, listenerFor } from '../spread.js';

export const weight = 0.3;

const REQUESTS = 6;
/** Nothing shows that a request is being held back, so one is taken to be after this long. */
const SILENCE = 600;
const BUDGET = {
  budget_percent: [{ value: 0 }, { value: 10 }],
  budget_interval: ['0.1s'],
  min_retry_concurrency: [0, 1, 4],
};

function breakersOf(random, retries) {
  const limits = retries
    ? { max_retries: [0, 1, 5], retry_budget: () => random.fields(BUDGET, 0.6) }
    : { max_connections: [1, 3], max_pending_requests: [1, 2], max_requests: [0, 2, 4] };
  const others = [{ priority: 'HIGH', max_requests: 0 }];
  const perHost = [{ max_connections: random.int(1, 3) }];
  return {
    thresholds: [...random.some(others, 0.2), ...random.some([random.fields(limits, 0.5)], 0.8)],
    per_host_thresholds: retries ? undefined : random.maybe(perHost, 0.3),
  };
}

export function make(random, world) {
  const retries = random.chance(0.4);
  const held = [];
  const seen = new Set();
  let isOpen = false;
  let onHeld = null;
  const answer = ({ url }, response) => {
    if (retries && !seen.has(url)) {
      seen.add(url);
      response.writeHead(503).end('first');
    } else if (isOpen) response.end('late');
    else {
      held.push(response);
      onHeld();
    }
  };
  const lb_endpoints = [endpointAt(world, 'app', {}, answer)];
  const circuit_breakers = breakersOf(random, retries);
  const mayHold = JSON.stringify(circuit_breakers).includes('max_connections');
  const isWindowed = JSON.stringify(circuit_breakers).includes('budget_interval');
  const retry_policy = { retry_on: '5xx', retry_back_off: { base_interval: '0.001s' } };
  return {
    listener: listenerFor(world, retries ? { retry_policy } : {}),
    clusters: [clusterOf(world, [{ lb_endpoints }], { circuit_breakers })],
    stated: isWindowed ? [{ row: 'Retry budgets', mask: (seen) => delete seen.driven }] : [],
    async drive({ send }) {
      const responses = [];
      for (let at = 0; at < REQUESTS; at++) {
        const arrival = new Promise((resolve) => (onHeld = resolve));
        responses.push(send({ path: `/${at}` }));
        await Promise.race([responses[at], arrival, ...(mayHold ? [pause(SILENCE)] : [])]);
      }
      isOpen = true;
      for (const response of held) response.end('held');
      return (await Promise.all(responses)).map(({ status, body, headers }) => ({
        status,
        body,
        overloaded: headers?.['x-envoy-overloaded'],
      }));
    },
  };
}
