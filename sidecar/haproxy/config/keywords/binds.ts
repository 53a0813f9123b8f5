// The `bind` line and its options.
import { accountId, type AccountKind } from '../../../base/accounts.js';
import { messageOf } from '../../../base/diagnostics.js';
import type { Bind } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { CLI_LEVELS, SEVERITY_FORMS } from '../gathered/sockets.js';
import type { BindTerms } from '../gathered/tls.js';
import { launch } from '../launch.js';
import { textOf } from '../lines.js';
import { only, setting, type Keywords, type LineSite, type ProxySite } from '../proxy.js';
import { BIND_TLS_OPTIONS, listenerTlsOf, listsOf } from '../tls/binds.js';
import { optionsOn } from '../tls/terms.js';
import { addressesOf, oneOf, splitQuic, takeLineOptions, type LineOptions } from '../values.js';
import { BIND_TRANSPORT_OPTIONS } from './transport.js';

const takeBacklog = (words: Words): number => parseBounded(words.take('the number'), 1, 1 << 20);

const takeId = (words: Words): string =>
  String(parseBounded(words.take('the number'), 0, 999_999_999));

function takeOwner(field: 'fileUser' | 'fileGroup', kind: AccountKind) {
  return (words: Words, bind: Bind): void => {
    const name = (bind[field] = textOf(words.take('the name')));
    // A file may be checked or converted on a machine that has other accounts.
    if (launch() !== null) accountId(kind, name);
  };
}

/** Its value is checked, and then passed over. */
function withoutEffect(name: string, check: (text: string) => unknown) {
  return (words: Words, _: Bind, { whole }: LineSite): void => {
    check(words.take('the value'));
    whole.withoutEffect.add(name);
  };
}

function checkThreads(text: string): void {
  if (!text.split(',').every((set) => /^(\d+\/)?(all|odd|even|\d+|\d*-\d*)$/.test(set)))
    throw new Error(`"${text}" is not a set of threads, as in "all", "odd" or "1/2-4"`);
}

/** Only a line that can speak TLS has a place for its terms. */
type Draft = Bind & { tlsTerms?: BindTerms };

function termsOf({ tlsTerms }: Draft): BindTerms {
  if (tlsTerms === undefined) throw new Error('only the bind of a frontend can have TLS options');
  return tlsTerms;
}

export const BIND_OPTIONS: LineOptions<Bind, LineSite> = {
  ...BIND_TRANSPORT_OPTIONS,
  ...optionsOn(termsOf, BIND_TLS_OPTIONS),
  'accept-netscaler-cip': (words, bind) =>
    (bind.netscalerMagic = parseBounded(words.take('the magic number'), 1, 2 ** 32 - 1)),
  name: (words, bind) => (bind.name = textOf(words.take('the name'))),
  id: (words, bind) => (bind.id = parseBounded(words.take('the id'), 1, 2 ** 31 - 1)),
  mode: (words, bind) => (bind.fileMode = words.take('the mode')),
  user: takeOwner('fileUser', 'user'),
  group: takeOwner('fileGroup', 'group'),
  uid: (words, bind) => (bind.fileUser = takeId(words)),
  gid: (words, bind) => (bind.fileGroup = takeId(words)),
  v6only: (_, bind) => (bind.ipv6Only = true),
  v4v6: (_, bind) => delete bind.ipv6Only,
  maxconn: (words, bind) =>
    (bind.maxConnections = parseBounded(words.take('the number'), 0, 2 ** 31 - 1)),
  nbconn: (words, bind) =>
    (bind.reverseConnections = parseBounded(words.take('the number'), 1, 10_000)),
  backlog: (words, bind) => (bind.backlog = words.accept('0') ? undefined : takeBacklog(words)),
  nice: withoutEffect('nice', (text) => parseBounded(text, -1024, 1024)),
  shards: withoutEffect(
    'shards',
    (text) => /^by-(thread|group)$/.test(text) || parseBounded(text, 1, 1024),
  ),
  thread: withoutEffect('thread', checkThreads),
  'tcp-ss': withoutEffect('tcp-ss', (text) => parseBounded(text, 0, 2)),
  // Only the CLI's sockets heed these.
  level: (words) => oneOf(words, CLI_LEVELS),
  'severity-output': (words) => oneOf(words, SEVERITY_FORMS),
  'expose-fd': (words) => oneOf(words, ['listeners']),
  // These say how many words follow.
  'defer-accept': 0,
  'guid-prefix': 1,
  process: 1,
  label: 1,
};

function addBinds(words: Words, site: ProxySite): void {
  const { proxy, place, whole } = site;
  const given = words.take('the address').split(',').map(splitQuic);
  const addresses = given.flatMap(([, rest]) => addressesOf(rest));
  const [[quic]] = given;
  if (given.some(([other]) => other !== quic))
    throw new Error('QUIC addresses need a bind line of their own');
  const draft = { tlsTerms: {} };
  takeLineOptions(words, BIND_OPTIONS, draft as Draft, site);
  const { tlsTerms, ...options } = draft;
  if ('id' in options && addresses.length > 1) throw new Error('"id" needs a line with one socket');
  if (quic && 'protocol' in options) throw new Error('"proto" cannot be given with a QUIC address');
  // As in HAProxy, it is for the file's own rules to set Alt-Svc.
  if (quic) Object.assign(options, { protocol: 'http3', altSvc: { disabled: true } });
  const binds = addresses.map((address): Bind => ({ address, ...options }));
  for (const value of binds) proxy.binds.push({ value, place });
  whole.finishers.push(() => {
    try {
      const tls = listenerTlsOf(tlsTerms, site);
      for (const list of listsOf(tlsTerms, site))
        for (const bind of binds)
          whole.global.tls.listUsers.push({
            list,
            listener: proxy.name,
            bind: proxy.binds.findIndex(({ value }) => value === bind),
            makeTls: () => listenerTlsOf(tlsTerms, site),
          });
      for (const bind of binds) bind.tls = tls;
    } catch (error) {
      whole.problems.push(`${place}  ${messageOf(error)}`);
    }
    return [];
  });
}

export const bindKeywords: Keywords<ProxySite> = {
  backlog: setting((settings, words) => (settings.backlog = takeBacklog(words)), 'frontend'),
  'option httpslog': setting(({ log }) => (log.format = 'httpslog')),
  bind: only(['frontend', 'listen'], addBinds),
};
