// The keywords and sections for logs.
import { hostname } from 'node:os';
import type { Log } from '../../model/generated/types.js';
import { Words } from '../../rules/keyword.js';
import { splitWords } from '../../rules/syntax.js';
import type { GlobalLog, ProxyLog } from './gathered/logs.js';
import { textOf } from './lines.js';
import { forwardSection, profileSection, ringSection } from './logs/sections.js';
import { takeLogTarget, takeTargetLine, targetsOf } from './logs/targets.js';
import {
  RULE_LISTS,
  setting,
  switches,
  type Keywords,
  type LineSite,
  type Proxy,
  type ProxySite,
  type SectionKind,
  type Whole,
} from './proxy.js';
import { oneOf } from './values.js';

export { takeLogTarget };

const STEPS = ['accept', 'request', 'connect', 'response', 'close'];

export function newGlobalLog(): GlobalLog {
  return { targets: [], profiles: new Map() };
}

export function newProxyLog(): ProxyLog {
  return { targets: [], isBackend: false };
}

export const LOG_SECTIONS: Record<string, SectionKind> = {
  ring: ringSection,
  'log-forward': forwardSection,
  'log-profile': profileSection,
};

export const GLOBAL_LOG_KEYWORDS: Keywords<LineSite> = {
  log: (words, { whole, place }) =>
    whole.global.log.targets.push({ value: takeLogTarget(words), place }),
  'no log': (_, { whole }) => whole.global.log.targets.splice(0),
  'log-tag': (words, { whole }) => (whole.global.log.tag = words.take('the tag')),
  'log-send-hostname': (words, { whole }) =>
    (whole.global.log.hostname = words.rest().length > 0 ? words.take('the name') : hostname()),
};

function takeSteps(words: Words): string[] {
  const names = words.take('the steps').split(',');
  for (const name of names) oneOf(new Words([name]), [...STEPS, 'all']);
  return names.includes('all') ? STEPS : names;
}

const takeFormat = (words: Words): string => textOf(words.take('the format'));

export const logKeywords: Keywords<ProxySite> = {
  log: (words, { proxy, place }) => proxy.settings.log.targets.push(takeTargetLine(words, place)),
  'no log': setting(({ log }) => (log.targets = [])),
  'log-tag': setting(({ log }, words) => (log.tag = words.take('the tag'))),
  'log-format': setting(({ log }, words) => (log.format = takeFormat(words)), 'frontend'),
  'log-format-sd': setting(
    ({ log }, words) => (log.structuredData = takeFormat(words)),
    'frontend',
  ),
  'error-log-format': setting(
    ({ log }, words) => (log.errorFormat = takeFormat(words)),
    'frontend',
  ),
  'log-steps': setting(({ log }, words) => (log.steps = takeSteps(words)), 'frontend'),
  'option httplog': setting(
    ({ log }, words) => (log.format = words.accept('clf') ? 'clf' : 'httplog'),
  ),
  'option tcplog': setting(
    ({ log }, words) => (log.format = words.accept('clf') ? 'tcpclf' : 'tcplog'),
  ),
  ...switches(['dontlognull', 'dontlog-normal', 'log-separate-errors', 'logasap']),
};

/** The profiles that `do-log` rules name. A backend's rules write to the log of any frontend. */
function profilesOfRules(frontend: Proxy, { proxies, global, problems }: Whole): string[] {
  const owners = proxies.filter((one) => one === frontend || one.kind !== 'frontend');
  const rules = owners
    .flatMap((one) => [one, one.defaults])
    .flatMap((one) => Object.values(RULE_LISTS).flatMap((list) => one?.rules[list] ?? []));
  return rules
    .filter(({ value }) => value.startsWith('do-log profile '))
    .map(({ value, place }) => {
      const name = splitWords(value)[2];
      const problem = `${place}  there is no log-profile "${name}"`;
      if (!global.log.profiles.has(name) && !problems.includes(problem)) problems.push(problem);
      return name;
    });
}

export function logOf(proxy: Proxy, whole: Whole): Log | undefined {
  const { log, mode, options } = proxy.settings;
  const shared = whole.global.log;
  const header = shared.hostname === undefined ? 'local' : 'rfc3164';
  const targets = targetsOf(log.targets, header, whole).map(({ value }) => value);
  if (targets.length === 0) return undefined;
  const named = new Set([
    ...targets.map(({ profile }) => profile),
    ...profilesOfRules(proxy, whole),
  ]);
  const { format = `Connect from %ci:%cp to %fi:%fp (%f/${mode.toUpperCase()})` } = log;
  const inTcp: Record<string, string | undefined> = { httplog: 'tcplog', clf: 'tcpclf' };
  return {
    tag: log.tag ?? shared.tag ?? 'haproxy',
    hostname: shared.hostname,
    targets,
    format: mode === 'tcp' && Object.hasOwn(inTcp, format) ? inTcp[format] : format,
    structuredData: log.structuredData,
    errorFormat: log.errorFormat,
    shortHandshakeErrors: true,
    steps: log.steps ?? (log.format === undefined ? ['accept'] : undefined),
    early: options.logasap,
    profiles: [...shared.profiles.values()].filter(({ name }) => named.has(name)),
    skipEmpty: options.dontlognull || options['http-ignore-probes'],
    errorsOnly: options['dontlog-normal'],
    raiseErrors: options['log-separate-errors'],
  };
}
