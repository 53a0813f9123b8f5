// What HAProxy finds wrong or doubtful in proxies once it has read them.
import { speaksHttp } from './features/messaging.js';
import { launch } from './launch.js';
import type { Line } from './lines.js';
import { httpKeyword } from './placement.js';
import type { Proxy, Whole } from './proxy.js';

/** Below this, a time with no unit was more likely meant in seconds. */
const DOUBTFUL_MILLISECONDS = 100;

/** Whether a proxy speaks HTTP is known only once its resources are made. */
export function warnOfHttpSettings(proxy: Proxy, { notices }: Whole): void {
  const { kind, name, settings } = proxy;
  if (settings.disabled || speaksHttp(proxy)) return;
  const warn = (place: string, keyword: string): unknown =>
    notices.push(`${place}  "${keyword}" has no effect in "${name}", which is not in mode http`);
  for (const { value, place } of proxy.httpKeywords ?? []) warn(place, value);
  if (settings.listener.forwardedFor !== undefined) warn(proxy.place, 'option forwardfor');
  if (settings.listener.originalTo !== undefined) warn(proxy.place, 'option originalto');
  const { format } = settings.log;
  if (kind !== 'backend' && (format === 'httplog' || format === 'httpslog'))
    warn(proxy.place, `option ${format}`);
}

function missingTimeouts({ kind, servers, settings: { times, mode } }: Proxy): string[] {
  const missing = kind === 'backend' || times.client ? [] : ['client'];
  if (servers.length === 0) return missing;
  if (!times.connect) missing.push('connect');
  if (!times.server && (mode === 'http' || !times.tunnel)) missing.push('server');
  return missing;
}

/** Advice for those who run the file as HAProxy would. To `check` and `convert` it is no matter. */
function advise(proxy: Proxy, { notices, global }: Whole): void {
  const { kind, name, place, settings } = proxy;
  const missing = missingTimeouts(proxy);
  if (missing.length > 0 && !settings.log.isBackend)
    notices.push(`${place}  "${name}" may wait for ever; set timeout ${missing.join(', ')}`);
  const { targets, format } = settings.log;
  const logs = targets.some((target) => target !== 'global' || global.log.targets.length > 0);
  if (kind !== 'backend' && format !== undefined && !logs)
    notices.push(`${place}  "${name}" has a log format, but nowhere to log to`);
}

function warnOfBareTimes(lines: readonly Line[], { notices }: Whole): void {
  for (const { words, place } of lines) {
    const time = words[0] === 'timeout' && /^\d+$/.test(words[2]) ? Number(words[2]) : 0;
    if (time > 0 && time < DOUBTFUL_MILLISECONDS)
      notices.push(`${place}  this is ${time} milliseconds; write ${time}ms if that is meant`);
  }
}

function reportRepeatedIds(
  owners: readonly { value: { id?: number }; place: string }[],
  { problems }: Whole,
): void {
  const places = new Map<number, string>();
  for (const { value, place } of owners) {
    if (!value.id) continue;
    const first = places.get(value.id) ?? place;
    if (first !== place) problems.push(`${place}  the id ${value.id} is taken at ${first}`);
    places.set(value.id, first);
  }
}

function reportLoops(name: string, lines: readonly Line[], { problems }: Whole): void {
  for (const { words, place } of lines)
    if (['default_backend', 'use_backend'].includes(words[0]) && words[1] === name)
      problems.push(`${place}  "${name}" cannot send to itself`);
}

export function reviewProxy(proxy: Proxy, lines: readonly Line[], whole: Whole): void {
  const { kind, name, place, settings } = proxy;
  warnOfBareTimes(lines, whole);
  if (kind === 'defaults' || settings.disabled) return;
  proxy.httpKeywords = lines.flatMap(({ words, place: at }) => {
    const value = httpKeyword(words);
    return value === undefined ? [] : [{ value, place: at }];
  });
  reportRepeatedIds(proxy.binds, whole);
  reportRepeatedIds(proxy.servers, whole);
  if (kind === 'listen') reportLoops(name, lines, whole);
  if (kind !== 'backend' && !lines.some(({ words }) => words[0] === 'bind'))
    whole.notices.push(`${place}  "${name}" has no bind line, so it accepts nothing`);
  if (launch() !== null) advise(proxy, whole);
}

/** Two sections of one kind with one name are an error, which is found among the resources. */
export function reviewProxies(defaults: readonly Proxy[], whole: Whole): void {
  const { proxies, notices } = whole;
  reportRepeatedIds(
    proxies.map((proxy) => ({ value: proxy, place: proxy.place })),
    whole,
  );
  const named = new Map(defaults.map((one) => [one.name, one]));
  for (const proxy of proxies) {
    const other = named.get(proxy.name);
    // HAProxy refuses this since 3.3, but many files for 2.x have it.
    if (other !== undefined && other.kind !== proxy.kind)
      notices.push(`${proxy.place}  the ${other.kind} at ${other.place} has this name too`);
    named.set(proxy.name, proxy);
  }
}
