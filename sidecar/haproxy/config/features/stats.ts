// A proxy's `stats` keywords, which become rules that end in `use-service stats`.
import type { User } from '../../../model/generated/types.js';
import type { Resource } from '../../../model/resource.js';
import { Words } from '../../../rules/keyword.js';
import { joinWords, splitWords } from '../../../rules/syntax.js';
import type { Placed } from '../gathered/placed.js';
import { textOf } from '../lines.js';
import { only, type Proxy, type ProxyKeyword, type ProxySite, type Whole } from '../proxy.js';
import { resourceOf } from '../resource.js';
import { oneOf, takeTime } from '../values.js';
import type { Feature } from './feature.js';

interface Stats {
  /** Where the section that it was written in starts, and where its first line is. */
  readonly section: string;
  readonly place: string;
  uri: string;
  realm: string;
  readonly users: User[];
  readonly scopes: string[];
  /** The words of each option of the service, by its purpose. */
  readonly options: Record<string, string[]>;
  /** Empty for that of the global section. */
  description?: string;
  readonly access: Placed<string[]>[];
  readonly admins: Placed<string[]>[];
}

const PROXIES: readonly Proxy['kind'][] = ['frontend', 'backend', 'listen'];
const ALLOW = /^allow\b/;

function statsOf({ settings }: Proxy): Stats | undefined {
  return settings.features.stats as Stats | undefined;
}

function bytesOf(text: string): string {
  return Buffer.from(text).toString('latin1');
}

function listName({ kind, name }: Proxy): string {
  return `stats.${kind}.${name}`;
}

/** Passwords go into user lists, where reports hide them, and never into a rule. */
function userListsOf({ proxies }: Whole): Resource[] {
  return proxies.flatMap((proxy) => {
    const stats = statsOf(proxy);
    if (!stats?.users.length || proxy.settings.mode !== 'http') return [];
    return [resourceOf('userList', stats.place, { name: listName(proxy), users: stats.users })];
  });
}

/** As in HAProxy, a section with a `stats` line of its own takes none from its defaults. */
function keyword(set: (stats: Stats, words: Words, site: ProxySite) => unknown): ProxyKeyword {
  return (words, site) => {
    const { proxy, place, whole } = site;
    let stats = statsOf(proxy);
    if (stats?.section !== proxy.place) {
      stats = proxy.settings.features.stats = {
        section: proxy.place,
        place,
        uri: '/haproxy?stats',
        realm: 'HAProxy Statistics',
        users: [],
        scopes: [],
        options: {},
        access: [],
        admins: [],
      };
    }
    if (whole.global.features.stats === undefined) whole.finishers.push(() => userListsOf(whole));
    whole.global.features.stats = true;
    set(stats, words, site);
  };
}

function takeUser(words: Words): User {
  const [name, ...password] = textOf(words.take('the user and password')).split(':');
  // The usual message would quote the next word, which may well be part of the password.
  if (password.length === 0 || words.takeRest().length > 0)
    throw new Error('write USER:PASSWORD as one word');
  return { name, insecurePassword: password.join(':') };
}

function takeNodeName(words: Words): string {
  const name = words.take('the name');
  if (!/^[\w.-]+$/.test(name))
    throw new Error('a node name has only letters, digits, ".", "-" and "_"');
  return name;
}

function takeSeconds(words: Words): number {
  const text = words.take('the time');
  return Math.ceil(takeTime(new Words([/^\d+$/.test(text) ? `${text}s` : text])) / 1000);
}

function serviceOf(stats: Stats, { name }: Proxy, { global }: Whole): string[] {
  const description =
    stats.description === '' ? bytesOf(global.process.description ?? '') : stats.description;
  return [
    ...['use-service', 'stats', 'uri', stats.uri],
    ...stats.scopes.flatMap((scope) => ['scope', scope === '.' ? name : scope]),
    ...Object.values(stats.options).flat(),
    ...(description ? ['desc', description] : []),
  ];
}

/** An `allow` would end the whole rule set, so it becomes a jump over the rest of these rules. */
function jumpingToEnd(rules: readonly Placed<string>[]): Placed<string>[] {
  const kept = rules.slice(0, rules.findLastIndex(({ value }) => !ALLOW.test(value)) + 1);
  return kept.map(({ value, place }, index) => ({
    value: value.replace(ALLOW, `skip ${kept.length - index - 1}`),
    place,
  }));
}

function rulesOf(stats: Stats, proxy: Proxy, whole: Whole): Placed<string>[] {
  const rule = (words: string[], place = stats.place): Placed<string> => ({
    value: joinWords(words),
    place,
  });
  const login = [
    'auth',
    'realm',
    stats.realm,
    ...splitWords(`unless { http_auth(${listName(proxy)}) }`),
  ];
  const service = serviceOf(stats, proxy, whole);
  const rules = [
    ...jumpingToEnd([
      ...stats.access.map(({ value, place }) => {
        const lacksRealm = value[0] === 'auth' && value[1] !== 'realm';
        return rule(lacksRealm ? value.toSpliced(1, 0, 'realm', stats.realm) : value, place);
      }),
      ...(stats.users.length > 0 ? [rule(login)] : []),
    ]),
    ...stats.admins.map(({ value, place }) => rule([...service, 'admin', ...value], place)),
    rule(service),
  ];
  const target = `${stats.uri.startsWith('/') ? 'pathq' : 'url'} -m beg -- ${joinWords([stats.uri])}`;
  const skip = `skip ${rules.length} unless { ${target} } { method GET HEAD POST }`;
  return [{ value: skip, place: stats.place }, ...rules];
}

export const stats: Feature = {
  proxyKeywords: {
    'stats enable': keyword(() => {}),
    'stats uri': keyword((own, words) => (own.uri = words.take('the prefix'))),
    'stats realm': keyword((own, words) => (own.realm = words.take('the realm'))),
    'stats auth': keyword(({ users }, words) => users.push(takeUser(words))),
    'stats scope': keyword(({ scopes }, words) => scopes.push(words.take('the name'))),
    'stats refresh': keyword(
      ({ options }, words) => (options.refresh = ['refresh', String(takeSeconds(words))]),
    ),
    'stats hide-version': keyword(({ options }) => (options.version = [])),
    'stats show-version': keyword(({ options }) => (options.version = ['show-version'])),
    'stats show-legends': keyword(({ options }) => (options.legends = ['show-legends'])),
    'stats show-modules': null,
    'stats show-desc': keyword((own, words) => (own.description = words.takeRest().join(' '))),
    'stats show-node': keyword(({ options }, words) => {
      options.node = words.rest().length > 0 ? ['node', takeNodeName(words)] : ['show-node'];
    }),
    'stats admin': only(
      PROXIES,
      keyword(({ admins }, words, { place }) => {
        admins.push({ value: [oneOf(words, ['if', 'unless']), ...words.takeRest()], place });
      }),
    ),
    'stats http-request': only(
      PROXIES,
      keyword(({ access }, words, { place }) => {
        access.push({
          value: [oneOf(words, ['allow', 'deny', 'auth']), ...words.takeRest()],
          place,
        });
      }),
    ),
  },
  finish(proxy, whole) {
    const own = statsOf(proxy);
    if (own === undefined) return;
    if (proxy.settings.mode !== 'http') {
      if (own.section === proxy.place)
        whole.notices.push(`${own.place}  stats need mode http, and have no effect here`);
      return;
    }
    if (
      own.users.length + own.access.length === 0 &&
      proxy.defaults &&
      statsOf(proxy.defaults)?.users.length
    )
      whole.notices.push(
        `${own.place}  this line sets aside the "stats auth" of the defaults, so the page asks for no password`,
      );
    proxy.rules.httpRequest = [
      ...jumpingToEnd(proxy.rules.httpRequest ?? []),
      ...rulesOf(own, proxy, whole),
    ];
  },
};
