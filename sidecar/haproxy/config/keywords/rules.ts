// The keywords of proxies that become rules, routes and error pages.
import type { Capture } from '../../../model/generated/types.js';
import { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { joinWords } from '../../../rules/syntax.js';
import { checkAction, replyOptions } from '../actions.js';
import { textOf } from '../lines.js';
import {
  only,
  RULE_LISTS,
  setting,
  type Keywords,
  type Proxy,
  type ProxyKeyword,
  type ProxySite,
  type RuleList,
} from '../proxy.js';
import { checkPageStatus, pagesNamed, readErrorFile, takeReply, takeStatus } from '../replies.js';
import { checkTracking } from '../tables.js';
import { oneOf, takeTime } from '../values.js';

const FRONT: readonly Proxy['kind'][] = ['frontend', 'listen'];

const MAX_CAPTURE = 16_384;

function takeLength(words: Words): number {
  if (!words.accept('len')) throw new Error('"len" is missing');
  // HAProxy takes any length, although it captures no more than a buffer holds.
  return Math.min(parseBounded(words.take('the length'), 1, 2 ** 31 - 1), MAX_CAPTURE);
}

/** Returns the slot's number. */
function addCapture({ settings: { listener } }: Proxy, capture: Capture): number {
  (listener.captures ??= []).push(capture);
  return (
    listener.captures.filter(({ response, cookie }) => response === capture.response && !cookie)
      .length - 1
  );
}

function sideOf(word: string): Capture {
  return word === 'response' ? { response: true } : {};
}

function takeRule(list: RuleList, words: Words, site: ProxySite): string[] {
  const [first, second, third] = words.rest();
  checkTracking(words.rest(), site);
  checkAction(list, words.rest(), site);
  if (first === 'set-nice') site.whole.notices.push(`${site.place}  set-nice has no effect`);
  // Slots are numbered in the order of the file, across all the keywords that make them.
  if (first === 'capture' && third === 'len' && site.proxy.kind !== 'backend') {
    const rest = new Words(words.takeRest().slice(2));
    const slot = addCapture(site.proxy, { length: takeLength(rest) });
    return [first, second, 'id', String(slot), ...rest.rest()];
  }
  if (/^(add|set)-header$/.test(first) && /^[\w-]+:$/.test(second) && third !== undefined) {
    site.whole.notices.push(
      `${site.place}  the colon after "${second.slice(0, -1)}" goes into the value`,
    );
    // HAProxy sends "name:: value", and removes no field, since none has such a name.
    return ['add-header', second.slice(0, -1), `: ${third}`, ...words.takeRest().slice(3)];
  }
  const action = list.startsWith('http')
    ? ['deny', 'return', 'tarpit'].find((name) => words.accept(name))
    : undefined;
  if (action === undefined) return words.takeRest();
  const usual = { return: 200, tarpit: 500 }[action] ?? (list === 'httpRequest' ? 403 : 502);
  const { status, options, page } = takeReply(replyOptions(action, words, site), usual, site);
  const own = [...(status === usual ? [] : ['status', String(status)]), ...options];
  return [...(page?.length === 0 ? ['reject'] : [action, ...(page ?? own)]), ...words.takeRest()];
}

function needName({ kind, name }: Proxy): void {
  if (kind === 'defaults' && name === '')
    throw new Error('this needs a defaults section with a name');
}

function gather(
  list: keyof Proxy['rules'],
  take: (words: Words, site: ProxySite) => string[],
): ProxyKeyword {
  return (words, site) => {
    needName(site.proxy);
    const bare =
      site.proxy.kind === 'defaults' ? /\bsrv_\w+\([^/)]+\)/.exec(words.rest().join(' ')) : null;
    if (bare !== null)
      throw new Error(`in defaults, ${bare[0]} must name the server's backend too`);
    (site.proxy.rules[list] ??= []).push({
      value: joinWords(take(words, site)),
      place: site.place,
    });
  };
}

function delay(name: string): ProxyKeyword {
  return (words, { proxy }) => {
    needName(proxy);
    proxy.settings.times[name] = takeTime(words);
  };
}

function headerCapture(side: string): ProxyKeyword {
  return only(FRONT, (words, { proxy }) =>
    addCapture(proxy, {
      header: words.take('the header name'),
      length: takeLength(words),
      ...sideOf(side),
    }),
  );
}

export const ruleKeywords: Keywords<ProxySite> = {
  ...Object.fromEntries(
    Object.entries(RULE_LISTS).map(([name, list]) => [
      name,
      gather(list, (words, site) => takeRule(list, words, site)),
    ]),
  ),
  'tcp-request inspect-delay': delay('inspect'),
  'tcp-response inspect-delay': delay('response-inspect'),
  'use-server': only(
    ['backend', 'listen'],
    gather('useServer', (words) => words.takeRest()),
  ),
  'force-be-switch': only(
    FRONT,
    gather('forces', (words) => words.takeRest()),
  ),
  'force-persist': only(
    ['backend', 'listen'],
    gather('forcesPersistence', (words) => words.takeRest()),
  ),
  'ignore-persist': only(
    ['backend', 'listen'],
    gather('ignoresPersistence', (words) => words.takeRest()),
  ),
  'monitor fail': only(
    FRONT,
    gather('monitorFailures', (words) => words.takeRest()),
  ),
  'monitor-uri': setting(
    (settings, words) => (settings.monitorUri = words.take('the path')),
    'frontend',
  ),
  redirect: only(
    ['frontend', 'backend', 'listen'],
    // Unlike that of http-request's redirect, this target is no format.
    gather('redirects', (words) => {
      const all = words.takeRest();
      const target = all.findIndex((word) => /^(location|prefix|scheme)$/.test(word)) + 1;
      return [
        'redirect',
        ...all.map((word, at) => (at === target ? word.replaceAll('%', '%%') : word)),
      ];
    }),
  ),
  'capture request header': headerCapture('request'),
  'capture response header': headerCapture('response'),
  'capture cookie': only(FRONT, (words, { proxy }) =>
    addCapture(proxy, { cookie: words.take('the name'), length: takeLength(words) }),
  ),
  'declare capture': only(FRONT, (words, { proxy }) => {
    addCapture(proxy, {
      ...sideOf(oneOf(words, ['request', 'response'])),
      length: takeLength(words),
    });
  }),
  errorfile: (words, site) =>
    site.proxy.settings.pages.set(takeStatus(words), readErrorFile(words.take('the file'), site)),
  errorfiles: (words, { proxy, whole }) => {
    const pages = pagesNamed(words.take('the section'), whole.errorSections);
    const wanted = words.takeRest().map((word) => checkPageStatus(Number(word)));
    for (const [status, page] of pages) {
      if (wanted.length === 0 || wanted.includes(status)) proxy.settings.pages.set(status, page);
    }
  },
  ...Object.fromEntries(
    Object.entries({ errorloc: '302', errorloc302: '302', errorloc303: '303' }).map(
      ([name, code]) => [
        name,
        setting(({ pages }, words) => {
          const status = takeStatus(words);
          const location = words.take('the URL').replaceAll('%', '%%');
          pages.set(status, [
            'status',
            code,
            'hdr',
            'cache-control',
            'no-cache',
            'hdr',
            'location',
            location,
          ]);
        }),
      ],
    ),
  ),
  'http-error': (words, site) => {
    if (!words.rest().includes('status')) throw new Error('"status" is missing');
    const { status, options, page } = takeReply(words, 0, site);
    const reply = page ?? ['status', String(checkPageStatus(status)), ...options];
    // The http-errors section has no such page, so the proxy's stays.
    if (page?.includes('default-errorfiles')) return;
    if (reply.includes('default-errorfiles')) site.proxy.settings.pages.delete(status);
    else site.proxy.settings.pages.set(status, reply);
  },
  default_backend: only(['defaults', ...FRONT], (words, { proxy, place }) => {
    proxy.settings.defaultBackend = { value: textOf(words.take('the backend')), place };
  }),
  use_backend: only(FRONT, (words, { proxy, place }) => {
    const value = {
      backend: textOf(words.take('the backend')),
      condition: joinWords(words.takeRest()),
    };
    proxy.switches.push({ value, place });
  }),
};
