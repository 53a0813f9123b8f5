// The `log` line, and the addresses that logs can go to.
import type { LogHeader, LogTarget } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { TargetLine } from '../gathered/logs.js';
import type { Placed } from '../gathered/placed.js';
import { textOf } from '../lines.js';
import type { Whole } from '../proxy.js';
import { addressesOf, oneOf } from '../values.js';

const HEADERS = [
  'local',
  'rfc3164',
  'rfc5424',
  'priority',
  'short',
  'timed',
  'iso',
  'raw',
] as const;
const STANDARD: Record<string, string> = {
  stdout: 'stdout',
  stderr: 'stderr',
  'fd@1': 'stdout',
  'fd@2': 'stderr',
};

export function takeHeader(words: Words): LogHeader {
  return oneOf(words, HEADERS);
}

/** Splits off what an address's prefix says of the kind of socket, if it says anything. */
export function socketKindOf(word: string): [kind: 'stream' | 'dgram' | undefined, rest: string] {
  const [, named, rest] = /^(stream|dgram)\+(.*)$/s.exec(word) ?? [];
  if (named !== undefined) return [named as 'stream' | 'dgram', rest];
  if (/^(tcp[46]?|uxst)@/.test(word)) return ['stream', word];
  const plain = word.replace(/^udp([46]?)@/, 'tcp$1@').replace(/^uxdg@/, 'unix@');
  return [plain === word ? undefined : 'dgram', plain];
}

function targetAddress(word: string): string {
  if (Object.hasOwn(STANDARD, word)) return STANDARD[word];
  const [, prefix, name] = /^(ring|backend|fd)@(.*)$/s.exec(textOf(word)) ?? [];
  if (prefix !== undefined) return `${prefix === 'backend' ? 'cluster' : prefix}:${name}`;
  const [kind, rest] = socketKindOf(word);
  const [address, ...more] = addressesOf(
    /\/|^(unix|uxst|abnsz)@|:[\d-]+$/.test(rest) ? rest : `${rest.replace(/:$/, '')}:514`,
  );
  if (more.length > 0) throw new Error('a target has one port, not a range');
  if (!address.startsWith('unix:')) return `${kind === 'stream' ? 'tcp' : 'udp'}:${address}`;
  return kind === 'stream' ? address : address.replace('unix', 'unixgram');
}

export function takeLogTarget(words: Words): LogTarget {
  const target: LogTarget = { address: targetAddress(words.take('the target')) };
  for (;;) {
    if (words.accept('len')) target.maxLength = parseBounded(words.take('the length'), 80, 65_535);
    else if (words.accept('format')) target.header = takeHeader(words);
    else if (words.accept('sample')) target.sample = words.take('the sampling');
    else if (words.accept('profile')) target.profile = textOf(words.take('the profile'));
    else break;
  }
  target.facility = words.take('the facility');
  if (words.rest().length > 0) target.level = words.take('the level');
  if (words.rest().length > 0) target.severest = words.take('the level');
  return target;
}

export function takeTargetLine(words: Words, place: string): TargetLine {
  return words.accept('global') ? 'global' : { value: takeLogTarget(words), place };
}

/** HAProxy gives every target a syslog header, stdout too: `usual`, unless its line names one. */
export function targetsOf(
  lines: readonly TargetLine[],
  usual: LogHeader,
  { global, proxies, problems }: Whole,
): Placed<LogTarget>[] {
  const targets = [...new Set(lines)].flatMap((line) =>
    line === 'global' ? global.log.targets : line,
  );
  return targets.map(({ value, place }) => {
    const report = (problem: string): void => {
      if (!problems.includes(`${place}  ${problem}`)) problems.push(`${place}  ${problem}`);
    };
    const backend = proxies.find(
      ({ kind, name }) => kind !== 'frontend' && value.address === `cluster:${name}`,
    );
    if (backend?.settings.log.isBackend === false) report(`"${backend.name}" needs mode log`);
    const { profile, ...rest } = value;
    if (profile === undefined || global.log.profiles.has(profile))
      return { value: { header: usual, ...value }, place };
    report(`there is no log-profile "${profile}"`);
    return { value: { header: usual, ...rest }, place };
  });
}
