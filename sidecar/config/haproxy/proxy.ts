// The keywords of `defaults`, `frontend`, `backend` and `listen`, and what they gather.
import type { AddressHeader, Log, LogTarget, Mode, Server } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import { joinWords } from '../../rules/syntax.js';
import { textOf } from './lines.js';
import { takeLogTarget } from './logs.js';
import { pagesNamed, readErrorFile, takeReply, takeStatus, type Pages } from './replies.js';
import { addressesOf, takeOptions, takeTime } from './values.js';

export interface Placed<T> {
  readonly value: T;
  readonly place: string;
}

export const RULE_LISTS = {
  acl: 'acls',
  'tcp-request connection': 'tcpRequestConnection',
  'tcp-request session': 'tcpRequestSession',
  'tcp-request content': 'tcpRequestContent',
  'tcp-response content': 'tcpResponseContent',
  'http-request': 'httpRequest',
  'http-response': 'httpResponse',
  'http-after-response': 'httpAfterResponse',
} as const;

export type RuleList = (typeof RULE_LISTS)[keyof typeof RULE_LISTS];

/** What a section takes over from its defaults. */
export interface Inherited {
  mode: Mode;
  times: Record<string, number | undefined>;
  retries: number;
  serverClose: boolean;
  abortOnClose?: boolean;
  backlog?: number;
  defaultBackend?: Placed<string>;
  serverDefaults: Pick<Server, 'weight' | 'state'>;
  forwardedFor?: AddressHeader;
  originalTo?: AddressHeader;
  pages: Pages;
  log: Omit<Log, 'targets'>;
  logTargets: (LogTarget | 'global')[];
}

export interface Proxy {
  readonly kind: 'defaults' | 'frontend' | 'backend' | 'listen';
  readonly name: string;
  readonly place: string;
  readonly defaults: Proxy | null;
  readonly settings: Inherited;
  readonly rules: Partial<Record<RuleList, Placed<string>[]>>;
  /** `redirect` lines, which come after every `http-request`. */
  readonly redirects: Placed<string>[];
  readonly binds: Placed<string>[];
  readonly switches: Placed<{ backend: string; condition: string }>[];
  readonly servers: Placed<Server>[];
}

export interface Site {
  readonly proxy: Proxy;
  readonly place: string;
  readonly errorSections: ReadonlyMap<string, Pages>;
}

/** Null marks a keyword that is accepted, and has no effect on traffic here. */
export type ProxyKeyword = ((words: Words, site: Site) => void) | null;

function takeRest(words: Words): string[] {
  return words.rest().map(() => words.take(''));
}

function only(kinds: readonly Proxy['kind'][], keyword: NonNullable<ProxyKeyword>): ProxyKeyword {
  return (words, site) => {
    if (!kinds.includes(site.proxy.kind))
      throw new Error(`this keyword has no place in a ${site.proxy.kind} section`);
    keyword(words, site);
  };
}

function setting(set: (settings: Inherited, words: Words) => unknown): ProxyKeyword {
  return (words, { proxy }) => void set(proxy.settings, words);
}

function oneOf<T extends string>(words: Words, choices: readonly T[]): T {
  const word = words.take('the value') as T;
  if (!choices.includes(word))
    throw new Error(`"${word}" is not supported; there is ${choices.join(', ')}`);
  return word;
}

function takeRule(list: RuleList, words: Words, { errorSections }: Site): string[] {
  const action = list.startsWith('http')
    ? ['deny', 'return'].find((name) => words.accept(name))
    : undefined;
  if (action === undefined) return takeRest(words);
  const usual = action === 'return' ? 200 : list === 'httpRequest' ? 403 : 502;
  const { status, options, page } = takeReply(words, usual, errorSections);
  const own = [...(status === usual ? [] : ['status', String(status)]), ...options];
  return [...(page?.length === 0 ? ['reject'] : [action, ...(page ?? own)]), ...takeRest(words)];
}

function ruleKeyword(list: RuleList): ProxyKeyword {
  return (words, site) => {
    const { proxy, place } = site;
    if (proxy.kind === 'defaults' && proxy.name === '')
      throw new Error('rules and ACLs need a defaults section with a name');
    (proxy.rules[list] ??= []).push({ value: joinWords(takeRule(list, words, site)), place });
  };
}

function takeServerOptions(words: Words, server: Inherited['serverDefaults']): void {
  takeOptions(words, {
    weight: () => (server.weight = parseBounded(words.take('the weight'), 0, 256)),
    disabled: () => (server.state = 'maint'),
    enabled: () => delete server.state,
  });
}

function addressHeader(key: 'forwardedFor' | 'originalTo'): ProxyKeyword {
  return setting((settings, words) => {
    const header: AddressHeader = (settings[key] = {});
    takeOptions(words, {
      except: () => (header.except = [words.take('the network')]),
      header: () => (header.header = words.take('the name')),
      ...(key === 'forwardedFor' && { 'if-none': () => (header.ifNone = true) }),
    });
  });
}

function logSwitch(
  name: string,
  key: 'skipEmpty' | 'errorsOnly' | 'raiseErrors',
): Record<string, ProxyKeyword> {
  return {
    [`option ${name}`]: setting(({ log }) => (log[key] = true)),
    [`no option ${name}`]: setting(({ log }) => delete log[key]),
  };
}

const TIMEOUTS = ['client', 'server', 'connect', 'tunnel', 'http-request', 'http-keep-alive'];
/** Rules here cannot wait for payload, so the delays for that never run. */
const WITHOUT_EFFECT = [
  'description',
  'timeout queue',
  'timeout check',
  'tcp-request inspect-delay',
  'tcp-response inspect-delay',
  'option redispatch',
  'option splice-auto',
  'option splice-request',
  'option splice-response',
  'option tcp-smart-accept',
  'option tcp-smart-connect',
];

export const PROXY_KEYWORDS: Record<string, ProxyKeyword> = {
  ...Object.fromEntries(WITHOUT_EFFECT.map((name) => [name, null])),
  ...Object.fromEntries(
    Object.entries(RULE_LISTS).map(([name, list]) => [name, ruleKeyword(list)]),
  ),
  ...Object.fromEntries(
    TIMEOUTS.map((name) => [
      `timeout ${name}`,
      setting(({ times }, words) => (times[name] = takeTime(words))),
    ]),
  ),
  mode: setting((settings, words) => (settings.mode = oneOf(words, ['http', 'tcp'] as const))),
  balance: setting((_, words) => oneOf(words, ['roundrobin'])),
  'http-reuse': setting((_, words) => oneOf(words, ['always'])),
  retries: setting(
    (settings, words) => (settings.retries = parseBounded(words.take('the number'), 0, 100)),
  ),
  backlog: setting(
    (settings, words) => (settings.backlog = parseBounded(words.take('the number'), 1, 1 << 20)),
  ),
  'option http-keep-alive': setting((settings) => (settings.serverClose = false)),
  'option http-server-close': setting((settings) => (settings.serverClose = true)),
  'no option http-server-close': setting((settings) => (settings.serverClose = false)),
  'option abortonclose': setting((settings) => (settings.abortOnClose = true)),
  'no option abortonclose': setting((settings) => (settings.abortOnClose = false)),
  log: setting(({ logTargets }, words) =>
    logTargets.push(words.accept('global') ? 'global' : takeLogTarget(words)),
  ),
  'no log': setting((settings) => (settings.logTargets = [])),
  'log-tag': setting(({ log }, words) => (log.tag = words.take('the tag'))),
  'log-format': setting(({ log }, words) => (log.format = textOf(words.take('the format')))),
  'option httplog': setting(
    ({ log }, words) => (log.format = words.accept('clf') ? 'clf' : 'httplog'),
  ),
  'option tcplog': setting(({ log }) => (log.format = 'tcplog')),
  ...logSwitch('dontlognull', 'skipEmpty'),
  ...logSwitch('dontlog-normal', 'errorsOnly'),
  ...logSwitch('log-separate-errors', 'raiseErrors'),
  'option forwardfor': addressHeader('forwardedFor'),
  'option originalto': addressHeader('originalTo'),
  'default-server': setting(({ serverDefaults }, words) =>
    takeServerOptions(words, serverDefaults),
  ),
  errorfile: setting(({ pages }, words) =>
    pages.set(takeStatus(words), readErrorFile(words.take('the file'))),
  ),
  errorfiles: (words, { proxy, errorSections }) => {
    const pages = pagesNamed(words.take('the section'), errorSections);
    const wanted = takeRest(words).map(Number);
    for (const [status, page] of pages) {
      if (wanted.length === 0 || wanted.includes(status)) proxy.settings.pages.set(status, page);
    }
  },
  'http-error': (words, { proxy: { settings }, errorSections }) => {
    if (words.rest()[0] !== 'status') throw new Error('"status" must come first');
    const { status, options, page } = takeReply(words, 0, errorSections);
    const reply = page ?? ['status', String(status), ...options];
    if (reply.includes('default-errorfiles')) settings.pages.delete(status);
    else settings.pages.set(status, reply);
  },
  default_backend: only(['defaults', 'frontend', 'listen'], (words, { proxy, place }) => {
    proxy.settings.defaultBackend = { value: textOf(words.take('the backend')), place };
  }),
  use_backend: only(['frontend', 'listen'], (words, { proxy, place }) => {
    const value = {
      backend: textOf(words.take('the backend')),
      condition: joinWords(takeRest(words)),
    };
    proxy.switches.push({ value, place });
  }),
  redirect: only(['frontend', 'backend', 'listen'], (words, { proxy, place }) => {
    // Unlike that of http-request's redirect, this target is no format.
    const target = [
      words.take('the kind of redirect'),
      words.take('the target').replaceAll('%', '%%'),
    ];
    proxy.redirects.push({ value: joinWords(['redirect', ...target, ...takeRest(words)]), place });
  }),
  bind: only(['frontend', 'listen'], (words, { proxy, place }) => {
    for (const value of words.take('the address').split(',').flatMap(addressesOf))
      proxy.binds.push({ value, place });
    takeOptions(words, {});
  }),
  server: only(['backend', 'listen'], (words, { proxy, place }) => {
    const name = `${proxy.name}/${textOf(words.take('the name'))}`;
    const [address, ...more] = addressesOf(words.take('the address'));
    if (more.length > 0) throw new Error('a server has one port, not a range');
    const value = { name, address, ...proxy.settings.serverDefaults };
    takeServerOptions(words, value);
    proxy.servers.push({ value, place });
  }),
};
