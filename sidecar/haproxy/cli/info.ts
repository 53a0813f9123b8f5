// The CLI's `show info`: figures of the whole process.
import type { Counters } from '../../base/counters.js';
import { pad } from '../../base/dates.js';
import { readManifest } from '../../base/manifest.js';
import { takeOptions } from '../config/values.js';
import { finite } from './columns.js';
import type { CliSession, Commands } from './command.js';
import { description, jsonList, jsonOf, typedLine, type Field } from './fields.js';
import { furtherFigures, type Figure } from './info-figures.js';

/** Days, hours, minutes and seconds. */
export function uptimeParts(hourDigits: number): string[] {
  const seconds = process.uptime();
  return [
    pad(seconds / 86_400, 1),
    pad((seconds / 3600) % 24, hourDigits),
    pad((seconds / 60) % 60, 2),
    pad(seconds % 60, 2),
  ];
}

/** Each has HAProxy's position. */
export function figuresOf({ engine, host }: CliSession, precise: boolean): Figure[] {
  const { shared, listeners, clock } = engine;
  const sum = (read: (counters: Counters) => number): number =>
    [...listeners.serving.values()].reduce(
      (total, { listener }) => total + read(listener.counters),
      0,
    );
  const seconds = (value: number): number =>
    precise ? Number(value.toFixed(6)) : Math.floor(value);
  const secondsForm = precise ? 'MDP:flt' : 'MDP:u32';
  const [days, hours, minutes, rest] = uptimeParts(1);
  const dropped = [...shared.outputs.values()].reduce((total, output) => total + output.dropped, 0);
  const rateLimit = finite(shared.limits.maxRate) ?? 0;
  const figures: Figure[] = [
    [0, 'Name', 'POS:str', 'The product', 'Pillion'],
    [1, 'Version', 'POS:str', 'Its version', readManifest().version],
    [3, 'Nbthread', 'CGS:u32', 'Threads that carry traffic', 1],
    [4, 'Nbproc', 'CGS:u32', 'Processes that carry traffic', engine.workers?.serving ?? 1],
    [5, 'Process_num', 'KGP:u32', 'Which of them this is', 1],
    [6, 'Pid', 'SGP:u32', 'The process id', process.pid],
    [7, 'Uptime', 'MDP:str', 'Time since the start', `${days}d ${hours}h${minutes}m${rest}s`],
    [8, 'Uptime_sec', secondsForm, 'Seconds since the start', seconds(process.uptime())],
    [
      15,
      'Maxconn',
      'CLP:u32',
      'The limit on client connections',
      finite(shared.limits.maxConnections) ?? 0,
    ],
    [17, 'CurrConns', 'MGP:u32', 'Client connections now open', shared.connections],
    [
      18,
      'CumConns',
      'MCP:u32',
      'Connections that the present listeners have accepted',
      sum((one) => one.connections),
    ],
    [19, 'CumReq', 'MCP:u32', 'Streams begun', shared.streams],
    [
      26,
      'ConnRate',
      'MRP:u32',
      'Connections in the last second',
      sum((one) => one.connectionRate.read(clock.now)),
    ],
    [27, 'ConnRateLimit', 'CLP:u32', 'The limit on that, or 0', rateLimit],
    [30, 'SessRateLimit', 'CLP:u32', 'The same limit', rateLimit],
    [50, 'node', 'COS:str', "This sidecar's name", host.nodeId],
    [52, 'Stopping', 'MGP:u32', '1 while it drains', Number(shared.stopping)],
    [58, 'DroppedLogs', 'MGP:u32', "Lines that listeners' logs have dropped", dropped],
    [
      61,
      'TotalBytesOut',
      'MGP:u64',
      'Bytes that the present listeners have sent',
      sum((one) => one.bytesSent),
    ],
    [
      70,
      'Start_time_sec',
      secondsForm,
      'The start, in seconds since 1970',
      seconds(performance.timeOrigin / 1000),
    ],
  ];
  return [...figures, ...furtherFigures(engine, host)].sort(([one], [other]) => one - other);
}

export const infoCommands: Commands = {
  'show info': {
    usage: '[typed|json] [desc] [float]',
    summary: 'figures of the process',
    level: 'user',
    run(words, session) {
      const given = new Set<string>();
      const options = ['typed', 'json', 'desc', 'float'].map((name) => [
        name,
        () => given.add(name),
      ]);
      takeOptions(words, Object.fromEntries(options));
      const fields = figuresOf(session, given.has('float')).flatMap(
        ([position, name, form, about, value]): Field[] =>
          value === undefined ? [] : [{ position, name, form, about, value }],
      );
      if (given.has('json')) return jsonList(fields.map(jsonOf));
      const described = given.has('desc');
      return fields.map((field) =>
        given.has('typed')
          ? typedLine(field, described)
          : `${field.name}: ${field.value}${description(field, described)}`,
      );
    },
  },
};
