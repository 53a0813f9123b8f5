// The keywords and sections for logs.
import type { Log, LogHeader, LogTarget } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import { textOf } from './lines.js';
import {
  setting,
  switches,
  type Keywords,
  type LineSite,
  type Proxy,
  type ProxySite,
  type SectionKind,
  type Whole,
} from './proxy.js';
import { addressesOf, takeKeyword } from './values.js';

const HEADERS: Record<string, LogHeader> = {
  local: 'local',
  rfc3164: 'rfc3164',
  rfc5424: 'rfc5424',
  short: 'short',
  raw: 'raw',
};
const STANDARD: Record<string, string> = {
  stdout: 'stdout',
  stderr: 'stderr',
  'fd@1': 'stdout',
  'fd@2': 'stderr',
};

function targetAddress(word: string): string {
  if (Object.hasOwn(STANDARD, word)) return STANDARD[word];
  const stream = /^(tcp[46]?|uxst)@/.test(word);
  const plain = word.replace(/^udp([46]?)@/, 'tcp$1@');
  const [address] = addressesOf(/\/|:\d+$/.test(plain) ? plain : `${plain}:514`);
  if (!address.startsWith('unix:')) return `${stream ? 'tcp' : 'udp'}:${address}`;
  if (!stream)
    throw new Error(
      'logging to a Unix datagram socket is not supported; use stdout, UDP, tcp@ or uxst@',
    );
  return address;
}

export function takeLogTarget(words: Words): LogTarget {
  const target: LogTarget = { address: targetAddress(words.take('the target')), header: 'local' };
  for (;;) {
    if (words.accept('len')) target.maxLength = parseBounded(words.take('the length'), 80, 65_535);
    else if (words.accept('format')) target.header = takeKeyword(HEADERS, words)[1];
    else if (words.accept('sample')) target.sample = words.take('the sampling');
    else break;
  }
  target.facility = words.take('the facility');
  if (words.rest().length > 0) target.level = words.take('the level');
  if (words.rest().length > 0) target.severest = words.take('the level');
  return target;
}

export interface GlobalLog {
  readonly targets: LogTarget[];
  tag?: string;
}

export interface ProxyLog {
  targets: (LogTarget | 'global')[];
  tag?: string;
  format?: string;
}

export function newGlobalLog(): GlobalLog {
  return { targets: [] };
}

export function newProxyLog(): ProxyLog {
  return { targets: [] };
}

export const LOG_SECTIONS: Record<string, SectionKind> = {};

export const GLOBAL_LOG_KEYWORDS: Keywords<LineSite> = {
  log: (words, { whole }) => whole.global.log.targets.push(takeLogTarget(words)),
  'log-tag': (words, { whole }) => (whole.global.log.tag = words.take('the tag')),
};

export const logKeywords: Keywords<ProxySite> = {
  log: setting(({ log }, words) =>
    log.targets.push(words.accept('global') ? 'global' : takeLogTarget(words)),
  ),
  'no log': setting(({ log }) => (log.targets = [])),
  'log-tag': setting(({ log }, words) => (log.tag = words.take('the tag'))),
  'log-format': setting(({ log }, words) => (log.format = textOf(words.take('the format')))),
  'option httplog': setting(
    ({ log }, words) => (log.format = words.accept('clf') ? 'clf' : 'httplog'),
  ),
  'option tcplog': setting(({ log }) => (log.format = 'tcplog')),
  ...switches(['dontlognull', 'dontlog-normal', 'log-separate-errors']),
};

export function logOf(
  { settings: { log, mode, options } }: Proxy,
  { global }: Whole,
): Log | undefined {
  const targets = [...new Set(log.targets)].flatMap((target) =>
    target === 'global' ? global.log.targets : target,
  );
  if (targets.length === 0) return undefined;
  const { format = `Connect from %ci:%cp to %fi:%fp (%f/${mode.toUpperCase()})` } = log;
  return {
    tag: log.tag ?? global.log.tag ?? 'haproxy',
    targets,
    format: format === 'httplog' ? `${mode}log` : format,
    skipEmpty: options.dontlognull,
    errorsOnly: options['dontlog-normal'],
    raiseErrors: options['log-separate-errors'],
  };
}
