// The `log` line, which `global` and proxies both have.
import type { LogHeader, LogTarget } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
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
