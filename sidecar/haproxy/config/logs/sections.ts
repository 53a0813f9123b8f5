// The `ring`, `log-forward` and `log-profile` sections.
import type * as spec from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded, parseSize } from '../../../rules/sample.js';
import type { TargetLine } from '../gathered/logs.js';
import type { Placed } from '../gathered/placed.js';
import { BIND_OPTIONS } from '../keywords/binds.js';
import { textOf } from '../lines.js';
import type { SectionKind, Whole } from '../proxy.js';
import { takeServer } from '../keywords/servers.js';
import { finishTls } from '../tls/servers.js';
import { resourceOf } from '../resource.js';
import { addressesOf, oneOf, takeLineOptions, takeOptions, takeTime } from '../values.js';
import { socketKindOf, takeHeader, takeTargetLine, targetsOf } from './targets.js';

const takeName = (header: Words): string => textOf(header.take("the section's name"));
const takeCount = (words: Words): number => parseBounded(words.take('the number'), 1, 1_000_000);

/** Of a server's options, these would change what is sent or from where. The rest mean nothing to a ring. */
const UNFIT_FOR_RINGS = ['proxyHeader', 'source', 'socks4'] as const;

function ringServerOf(
  { value, place }: Placed<spec.Server>,
  whole: Whole,
): Placed<spec.RingServer> {
  const { address, logTransport, transport } = finishTls(value, 'log', { whole, place });
  if (logTransport === 'datagram') whole.problems.push(`${place}  a ring's server needs a stream`);
  if (UNFIT_FOR_RINGS.some((field) => transport?.[field] !== undefined))
    whole.problems.push(`${place}  a ring's server cannot have send-proxy, source or socks4`);
  const octetCounting = logTransport === 'octet_counting';
  return { value: { address, octetCounting, tls: transport?.tls }, place };
}

export const ringSection: SectionKind = (header, { whole, place }) => {
  const ring: spec.Ring = { name: takeName(header) };
  const lines: Placed<spec.Server>[] = [];
  whole.finishers.push(() => {
    const servers = lines.map((line) => ringServerOf(line, whole));
    return [resourceOf('ring', place, ring, { servers })];
  });
  return {
    // It is for debugging HAProxy after a crash.
    'backing-file': null,
    description: (words) => (ring.description = textOf(words.takeRest().join(' '))),
    format: (words) => (ring.header = takeHeader(words)),
    maxlen: (words) => (ring.maxLength = parseBounded(words.take('the length'), 1, 65_535)),
    size: (words) => (ring.size = parseSize(words.take('the size'))),
    'timeout connect': (words) => (ring.connectTimeout = takeTime(words)),
    'timeout server': (words) => (ring.serverTimeout = takeTime(words)),
    server: (words, site) => {
      words.take('the name');
      lines.push({ value: takeServer(words, {}, site), place: site.place });
    },
  };
};

export const forwardSection: SectionKind = (header, { whole, place }) => {
  const forwarder: spec.LogForwarder = {
    name: takeName(header),
    maxConnections: 10,
    clientTimeout: 0,
  };
  const binds: Placed<spec.Bind>[] = [];
  const datagramBinds: Placed<string>[] = [];
  const lines: TargetLine[] = [];
  let backlog: number | undefined;
  whole.finishers.push(() => {
    const targets = targetsOf(lines, 'rfc3164', whole);
    // A forwarded message has its own text and tag, which leaves a profile nothing to say.
    for (const { value } of targets) delete value.profile;
    for (const { value } of binds) value.backlog ??= backlog;
    return [resourceOf('logForwarder', place, forwarder, { binds, datagramBinds, targets })];
  });
  return {
    backlog: (words) => (backlog = takeCount(words)),
    bind: (words, site) => {
      const addresses = words.take('the address').split(',').flatMap(addressesOf);
      const bind: spec.Bind = {};
      takeLineOptions(words, BIND_OPTIONS, bind, site);
      for (const address of addresses)
        binds.push({ value: { address, ...bind }, place: site.place });
    },
    'dgram-bind': (words, site) => {
      for (const word of words.take('the address').split(',')) {
        for (const value of addressesOf(socketKindOf(word)[1]))
          datagramBinds.push({ value, place: site.place });
      }
      takeLineOptions(words, { name: 1, thread: 1, shards: 1 }, forwarder, site);
    },
    log: (words, site) => lines.push(takeTargetLine(words, site.place)),
    maxconn: (words) => (forwarder.maxConnections = takeCount(words)),
    'timeout client': (words) => (forwarder.clientTimeout = takeTime(words)),
    'option assume-rfc6587-ntf': () => (forwarder.newlineFraming = true),
    'no option assume-rfc6587-ntf': () => delete forwarder.newlineFraming,
    'option dont-parse-log': () => (forwarder.unparsed = true),
    'no option dont-parse-log': () => delete forwarder.unparsed,
    'option host': (words) =>
      (forwarder.host = oneOf(words, ['replace', 'fill', 'keep', 'append'] as const)),
  };
};

const PROFILE_STEPS = [
  ...['accept', 'request', 'connect', 'response', 'close', 'error', 'any'],
  ...['tcp-req-conn', 'tcp-req-sess', 'tcp-req-cont', 'tcp-res-cont'],
  ...['http-req', 'http-res', 'http-after-res'],
];

export const profileSection: SectionKind = (header, { whole }) => {
  const name = takeName(header);
  const { profiles } = whole.global.log;
  if (profiles.has(name)) throw new Error(`there is a log-profile "${name}" already`);
  const overrides: spec.LogOverride[] = [];
  const profile: spec.LogProfile = { name, overrides };
  profiles.set(name, profile);
  return {
    'log-tag': (words) => (profile.tag = words.take('the tag')),
    on: (words) => {
      const step = oneOf(words, PROFILE_STEPS);
      if (words.rest().length === 0) throw new Error('"drop", "format" or "sd" is missing');
      const override = overrides.find((one) => one.step === step) ?? { step };
      if (!overrides.includes(override)) overrides.push(override);
      delete override.drop;
      takeOptions(words, {
        drop: () => (override.drop = true),
        format: () => (override.format = textOf(words.take('the format'))),
        sd: () => (override.structuredData = textOf(words.take('the format'))),
      });
    },
  };
};
