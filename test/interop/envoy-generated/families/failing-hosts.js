// What becomes of a TCP session whose server fails its health check.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { tcpProxy } from '#support/envoy.js';

export const brief = 2;
export const weight = 0.1;
export const polls = true;

const PATIENCE = 15_000;

export function make(random, world) {
  let isHealthy = true;
  const answer = ({ url }, response) => {
    if (url === '/held') server.emit('held', response);
    else response.writeHead(url === '/health' && !isHealthy ? 500 : 200).end();
  };
  const server = world.origin('app', answer);
  const check = {
    timeout: '60s',
    interval: '0.05s',
    no_traffic_interval: '0.05s',
    healthy_threshold: 1,
    unhealthy_threshold: 1,
    http_health_check: { path: '/health' },
  };
  const cluster = world.cluster('app', {
    health_checks: [check],
    common_lb_config: { healthy_panic_threshold: { value: 0 }, update_merge_window: '0s' },
    close_connections_on_host_health_failure: random.chance(),
  });
  return {
    listener: { filter_chains: [{ filters: [tcpProxy(cluster.name)] }] },
    clusters: [cluster],
    async drive({ send }) {
      const until = async (status) => {
        const deadline = Date.now() + PATIENCE;
        while ((await send({})).status !== status && Date.now() < deadline) await pause(50);
      };
      await until(200);
      const held = send({ path: '/held', patience: 2 * PATIENCE });
      const [response] = await Promise.race([once(server, 'held'), held.then(() => [])]);
      isHealthy = false;
      await until(0);
      response?.end();
      return (await held).status;
    },
  };
}
