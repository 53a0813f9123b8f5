// CLI commands that only read.
import { Counters } from '../../base/counters.js';
import { takeOptions } from '../../config/haproxy/values.js';
import type { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliSession, Command } from './command.js';

/** HAProxy's first columns, in its order. Those that Pillion does not measure stay empty. */
const COLUMNS =
  `pxname svname qcur qmax scur smax slim stot bin bout dreq dresp ereq econ eresp wretr wredis
  status weight act bck chkfail chkdown lastchg downtime qlimit pid iid sid throttle lbtot tracked type rate
  rate_lim rate_max check_status check_code check_duration hrsp_1xx hrsp_2xx hrsp_3xx hrsp_4xx hrsp_5xx
  hrsp_other hanafail req_rate req_rate_max req_tot`.split(/\s+/);

type Row = Record<string, string | number | undefined>;

function rowOf(fields: Row, given: Counters | null): Row {
  const counters = given ?? new Counters();
  const failed = (...kinds: string[]): number =>
    kinds.reduce((sum, kind) => sum + (counters.failures?.get(kind) ?? 0), 0);
  const responses = counters.responses.map((count, index) => [
    index === 0 ? 'hrsp_other' : `hrsp_${index}xx`,
    count,
  ]);
  const bytes = { bin: counters.bytesReceived, bout: counters.bytesSent };
  const side =
    fields.type === 0
      ? {
          scur: counters.activeConnections,
          stot: counters.connections,
          ereq: failed('bad_request', 'head_too_large', 'client_timeout'),
        }
      : {
          scur: counters.activeStreams,
          stot: counters.streams,
          econ: failed('connect_failed', 'connect_timeout', 'no_server'),
          eresp: failed('bad_response', 'server_closed', 'server_timeout'),
          wretr: counters.retries,
        };
  return {
    ...fields,
    ...side,
    ...(fields.type !== 2 && bytes),
    ...Object.fromEntries(responses),
    req_tot: counters.streams,
  };
}

function* rows(engine: Engine): Generator<Row> {
  for (const { listener } of engine.listeners.serving.values()) {
    yield rowOf(
      { pxname: listener.name, svname: 'FRONTEND', status: 'OPEN', type: 0 },
      listener.counters,
    );
  }
  for (const { name: pxname, servers, counters } of engine.clusters.running.values()) {
    let [total, active] = [0, 0];
    for (const server of servers.values()) {
      const { state, weight } = server.settings;
      if (state === 'ready' && weight > 0) [total, active] = [total + weight, active + 1];
      const status = state === 'ready' ? 'no check' : state.toUpperCase();
      yield rowOf(
        { pxname, svname: server.name, status, weight, act: 1, bck: 0, type: 2 },
        server.counters,
      );
    }
    yield rowOf(
      {
        pxname,
        svname: 'BACKEND',
        status: active > 0 ? 'UP' : 'DOWN',
        weight: total,
        act: active,
        bck: 0,
        type: 1,
      },
      counters,
    );
  }
}

/** Quoted where it must be, and never something that a spreadsheet would run. */
function cell(value: string | number = ''): string {
  const text = String(value).replace(/^[=+@-]/, "'$&");
  return /[",]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function report(summary: string, lines: (engine: Engine) => Iterable<string>): Command {
  const run = (words: Words, { engine }: CliSession): Iterable<string> => {
    takeOptions(words, {});
    return lines(engine);
  };
  return { usage: '', summary, level: 'user', run };
}

export const reportCommands: Record<string, Command> = {
  'show stat': report('counters of listeners, clusters and servers, as CSV', function* (engine) {
    yield `# ${COLUMNS.join(',')},`;
    for (const row of rows(engine))
      yield `${COLUMNS.map((column) => cell(row[column])).join(',')},`;
  }),
  'show backend': report('the names of the clusters', (engine) => [
    '# name',
    ...engine.clusters.running.keys(),
  ]),
  'show info': report('figures of the process', (engine) => {
    const all = [...engine.listeners.serving.values()].map(({ listener }) => listener.counters);
    const sum = (read: (counters: Counters) => number): number =>
      all.reduce((total, one) => total + read(one), 0);
    return [
      'Name: Pillion',
      `Pid: ${process.pid}`,
      `Uptime_sec: ${Math.floor(process.uptime())}`,
      `CurrConns: ${sum((one) => one.activeConnections)}`,
      `CumConns: ${sum((one) => one.connections)}`,
      `CumReq: ${sum((one) => one.streams)}`,
      `Stopping: ${Number(engine.closing)}`,
    ];
  }),
};
