// Which servers are ejected, by failures in a row and by their rates.
import { setTimeout as pause } from 'node:timers/promises';
import { answerOf, clusterOf, endpointAt, listenerFor } from '../spread.js';

export const weight = 0.3;

const FIRST_FAULTS = [500, 503, 404, 'reset', 'alternates'];
const PATIENCE = 4000;
const CHANCES = [0, 100];
const IN_ROWS = {
  consecutive_5xx: [0, 1, 2, 3],
  enforcing_consecutive_5xx: CHANCES,
  consecutive_gateway_failure: [1, 2],
  enforcing_consecutive_gateway_failure: CHANCES,
  split_external_local_origin_errors: [true],
  consecutive_local_origin_failure: [1, 2],
  enforcing_consecutive_local_origin_failure: CHANCES,
  max_ejection_percent: [0, 34, 50, 100],
  always_eject_one_host: [true],
  base_ejection_time: ['200s'],
  max_ejection_time: ['400s', '400s', '400s', '100s'],
  max_ejection_time_jitter: ['1s'],
  successful_active_health_check_uneject_host: [false],
};
const BY_RATES = {
  enforcing_success_rate: CHANCES,
  enforcing_local_origin_success_rate: CHANCES,
  enforcing_failure_percentage: CHANCES,
  enforcing_failure_percentage_local_origin: CHANCES,
  split_external_local_origin_errors: [true],
  success_rate_stdev_factor: [500, 1900, 3000],
  failure_percentage_threshold: [20, 85],
};
const VOLUMES = {
  success_rate_request_volume: [1],
  success_rate_minimum_hosts: [1],
  failure_percentage_request_volume: [1],
  failure_percentage_minimum_hosts: [1],
};

/** Each connection has one request, so that a reset is never that of an idle connection. */
function answering(label, fault) {
  let count = 0;
  return (request, response) => {
    if (fault === 'reset') return request.socket.resetAndDestroy();
    const status = fault === 'alternates' ? [500, 200][count++ % 2] : (fault ?? 200);
    response.writeHead(status, { connection: 'close' }).end(label);
  };
}

/** The first server is the one that may fail. */
const isOfFirst = (response) => !/^s[1-9]/.test(answerOf(response));

/** One server fails all the time, so it does not matter where an interval begins. */
function ratesCase(random) {
  const faults = [random.pick([500, 'reset', 404]), ...Array(random.int(3, 4))];
  const detection = {
    ...random.fields(BY_RATES, 0.6),
    interval: '1s',
    consecutive_5xx: 1000,
    consecutive_local_origin_failure: 1000,
    max_ejection_percent: 50,
    success_rate_request_volume: random.pick([1, 1, 1000]),
    success_rate_minimum_hosts: random.pick([faults.length, faults.length, 6]),
    failure_percentage_request_volume: random.pick([1, 1, 1000]),
    failure_percentage_minimum_hosts: random.pick([1, 6]),
  };
  const drive = async ({ send }) => {
    for (const end = Date.now() + PATIENCE; Date.now() < end; await pause(100)) {
      const round = await Promise.all(faults.map(() => send({})));
      if (!round.some(isOfFirst)) return 'ejected';
    }
    return 'kept';
  };
  return { faults, detection, drive };
}

/** Which of several failing servers is ejected first would depend on where the round begins. */
function rowsCase(random) {
  const faults = [random.pick(FIRST_FAULTS), ...Array(random.int(1, 3))];
  const detection = {
    ...random.fields({ ...BY_RATES, ...VOLUMES }),
    ...random.fields(IN_ROWS, 0.55),
    interval: '1000s',
  };
  const drive = async ({ send, admin }) => {
    let reached = 0;
    for (let left = 7 * faults.length; left > 0; left--) {
      if (isOfFirst(await send({}))) reached++;
      // Envoy ejects on its main thread, which has done so once it has answered this.
      await admin('/ready');
    }
    return reached;
  };
  return { faults, detection, drive };
}

export function make(random, world) {
  // These wait for sweeps, which is too slow for a brief run.
  const byRates = process.env.DIFFERENTIAL !== undefined && random.chance(0.3);
  const { faults, detection, drive } = byRates ? ratesCase(random) : rowsCase(random);
  const lb_endpoints = faults.map((fault, at) =>
    endpointAt(world, `s${at}`, {}, answering(`s${at}`, fault)),
  );
  return {
    listener: listenerFor(world),
    clusters: [clusterOf(world, [{ lb_endpoints }], { outlier_detection: detection })],
    drive,
  };
}
