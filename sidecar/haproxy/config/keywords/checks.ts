// The keywords that say what a check asks: in a proxy, in a `healthcheck` section, and in `global`.
import type { Check, Cluster, StateLog } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { joinWords } from '../../../rules/syntax.js';
import type { GlobalChecks, ProxyChecks } from '../gathered/backend.js';
import { ADDED_FEATURES } from '../../added.js';
import type { Global } from '../gathered/global.js';
import { onGlobal } from '../global/keyword.js';
import { textOf, tolerate } from '../lines.js';
import { targetsOf } from '../logs/targets.js';
import { emailAlertOf } from '../mailers.js';
import {
  setting,
  switches,
  type Keywords,
  type LineSite,
  type Proxy,
  type ProxySite,
  type SectionKind,
  type Whole,
} from '../proxy.js';
import { oneOf, takeKeyword, takeTime } from '../values.js';

type Reader = (words: Words, checks: ProxyChecks, section: string) => unknown;

export function globalChecks(global: Global): GlobalChecks {
  return (global.checks ??= { sections: new Map() });
}

function own(checks: ProxyChecks, section: string): ProxyChecks {
  if (checks.owner === section) return checks;
  return Object.assign(checks, { owner: section, request: [], httpRules: [], tcpRules: [] });
}

/** HAProxy 2.6 lets fields and a body follow the version. They become options of a `send`. */
function unpackVersion(text: string): string[] {
  const [head, ...body] = text.split('\r\n\r\n');
  const [version, ...lines] = head.split(/\r?\n/).filter((line) => line !== '');
  const literal = (value: string): string => value.replaceAll('%', '%%');
  const fields = lines.flatMap((line) => {
    const [, name, value] = /^([^:]+):\s*(.*)$/.exec(line) ?? [];
    if (name === undefined) throw new Error(`"${line}" is not a header field`);
    return ['hdr', name, literal(value)];
  });
  const payload = body.join('\r\n\r\n');
  return ['ver', version, ...fields, ...(payload === '' ? [] : ['body', payload])];
}

function takeRequest(words: Words): string[] {
  const given = words.takeRest();
  if (given.length > 4) throw new Error(`unexpected "${given[4]}"`);
  if (given.length === 3 && given[2].includes('\n')) {
    tolerate(words, 'fields after the version belong in "http-check send hdr"');
    return ['meth', given[0], 'uri', given[1], ...unpackVersion(given[2])];
  }
  const options = given.length === 1 ? [['uri']] : [['meth'], ['uri'], ['ver'], ['hdr', 'host']];
  return given.flatMap((word, index) => [...options[index], word]);
}

function takeUser(words: Words): string | undefined {
  return words.accept('user') ? textOf(words.take('the name')) : undefined;
}

/** By the name of the option, which is also a `type` of a section. */
type Probes = Record<string, (...given: Parameters<Reader>) => Check>;

const PROBES: Probes = {
  httpchk(words, checks, section) {
    own(checks, section).request = takeRequest(words);
    return { http: {} };
  },
  'tcp-check': () => ({ tcp: {} }),
  'ssl-hello-chk': () => ({ tlsHello: {} }),
  'redis-check': () => ({ redis: {} }),
  'ldap-check': () => ({ ldap: {} }),
  smtpchk(words) {
    const [command, domain] = words.takeRest();
    const hello = `${command === 'EHLO' ? command : 'HELO'} ${textOf(domain ?? '')}`;
    return { smtp: domain !== undefined && /^(HELO|EHLO)$/.test(command) ? { hello } : {} };
  },
  'pgsql-check': (words) => ({ postgres: { user: takeUser(words) } }),
  'mysql-check'(words) {
    const user = takeUser(words);
    const hasVersion = user !== undefined && words.rest().length > 0;
    const version = hasVersion ? oneOf(words, ['pre-41', 'post-41', 'post-80']) : 'post-41';
    return {
      mysql: { user, oldProtocol: version === 'pre-41', nativePassword: version === 'post-80' },
    };
  },
};

function allProbes(): Probes {
  return Object.assign({}, PROBES, ...ADDED_FEATURES.map((load) => load().checks));
}

function takeRule(words: Words, before: readonly string[][] = []): string[] {
  const rule = words.takeRest();
  const [action = ''] = rule;
  const actions = before.map(([one]) => one);
  if (
    !/^(comment|connect|expect|send(-binary)?(-lf)?|(set-var(-fmt)?|unset-var)\(.*)$/.test(action)
  )
    throw new Error(`"${action}" is not a rule of a check`);
  const isLate = !actions.includes('connect') && actions.some((one) => /^(send|expect)/.test(one));
  if (action === 'connect' && isLate)
    throw new Error('a check that has "connect" rules must begin with one');
  return rule;
}

function addRule(list: 'httpRules' | 'tcpRules'): Reader {
  return (words, checks, section) => {
    const rules = own(checks, section)[list];
    rules?.push(takeRule(words, rules));
  };
}

const RULES: Record<string, Reader> = {
  'http-check': addRule('httpRules'),
  'tcp-check': addRule('tcpRules'),
  'http-check disable-on-404': (_, checks) => (checks.drainOnNotFound = true),
  'http-check send-state': (_, checks) => (checks.sendState = true),
};

/** The request of `option httpchk` is the start of the first `send`, or is that rule if there is none. */
function httpRulesOf({ request = [], httpRules = [] }: ProxyChecks): string[][] {
  const at = httpRules.findIndex(([action]) => action === 'send' || action === 'expect');
  if (httpRules[at]?.[0] === 'send')
    return httpRules.with(at, ['send', ...request, ...httpRules[at].slice(1)]);
  return httpRules.toSpliced(at < 0 ? httpRules.length : at, 0, ['send', ...request]);
}

export function probeOf(checks: ProxyChecks, global: Global, proxyAddress?: string): Check {
  const { probe = {}, drainOnNotFound, sendState, program, searchPath } = checks;
  if (probe.http) {
    const rules = httpRulesOf(checks).map(joinWords);
    return {
      http: {
        rules,
        drainOnNotFound,
        sendState,
        node: sendState ? global.process.node : undefined,
      },
    };
  }
  if (probe.tcp)
    return { tcp: { rules: checks.tcpRules?.length ? checks.tcpRules.map(joinWords) : undefined } };
  if (!probe.command) return probe;
  return {
    command: {
      program,
      searchPath,
      proxyAddress,
      keepEnvironment: global.checks?.commands === 'preserve-env',
    },
  };
}

function inProxy(read: Reader): Keywords<ProxySite>[string] {
  return (words, site) =>
    setting((settings) => read(words, (settings.checks ??= {}), site.proxy.place), 'backend')(
      words,
      site,
    );
}

/** The `option` line of each. */
export function probeOptions(probes: Probes): Keywords<ProxySite> {
  return Object.fromEntries(
    Object.entries(probes).map(([name, take]) => [
      `option ${name}`,
      inProxy((words, checks, section) => (checks.probe = take(words, checks, section))),
    ]),
  );
}

export const checkKeywords: Keywords<ProxySite> = {
  ...Object.fromEntries(Object.entries(RULES).map(([name, read]) => [name, inProxy(read)])),
  ...probeOptions(PROBES),
  ...switches(['log-health-checks']),
  'option external-check': inProxy((_, checks) => (checks.probe = { command: {} })),
  'external-check command': inProxy(
    (words, checks) => (checks.program = textOf(words.take('the program'))),
  ),
  'external-check path': inProxy(
    (words, checks) => (checks.searchPath = textOf(words.take('the path'))),
  ),
  'timeout check': setting(({ times }, words) => (times.check = takeTime(words)), 'backend'),
};

export const GLOBAL_CHECK_KEYWORDS: Keywords<LineSite> = {
  'spread-checks': onGlobal(
    (words, global) =>
      (globalChecks(global).jitter = parseBounded(words.take('the percentage'), 0, 50)),
  ),
  'max-spread-checks': onGlobal(
    (words, global) => (globalChecks(global).maxFirstDelay = takeTime(words) || undefined),
  ),
  'external-check': onGlobal(
    (words, global) =>
      (globalChecks(global).commands = words.accept('preserve-env') ? 'preserve-env' : 'clean'),
  ),
};

export const CHECK_SECTIONS: Record<string, SectionKind> = {
  healthcheck(header, { whole, place }) {
    const name = header.take("the section's name");
    const { sections } = globalChecks(whole.global);
    if (sections.has(name)) throw new Error(`there is already a healthcheck "${name}"`);
    const checks: ProxyChecks = {};
    sections.set(name, checks);
    whole.finishers.push(() => {
      if (checks.probe === undefined) throw new Error(`${place}  a healthcheck needs a type`);
      return [];
    });
    return {
      ...Object.fromEntries(
        Object.entries(RULES).map(([key, read]) => [
          key,
          (words: Words) => read(words, checks, place),
        ]),
      ),
      type(words) {
        const [, take] = takeKeyword(allProbes(), words);
        checks.probe = take(words, checks, place);
      },
    };
  },
};

function stateLogOf(
  { kind, settings: { log, options } }: Proxy,
  whole: Whole,
): StateLog | undefined {
  const { tag = 'haproxy', hostname } = whole.global.log;
  const lines = targetsOf(log.targets, hostname === undefined ? 'local' : 'rfc3164', whole);
  const targets = lines.flatMap(({ value, place }) => {
    // Variables that are not set leave only the colon between them, which HAProxy takes too.
    if (!value.address?.includes('[:]')) return { ...value, profile: undefined };
    whole.notices.push(
      `${place}  no states are logged here: the address has neither host nor port`,
    );
    return [];
  });
  if (targets.length === 0 || log.isBackend) return undefined;
  const noun = kind === 'listen' ? 'proxy' : undefined;
  return { targets, tag: log.tag ?? tag, hostname, noun, checks: options['log-health-checks'] };
}

function firstAddressOf({ binds }: Proxy): string | undefined {
  const address = binds.map(({ value }) => value.address).find((one) => !one?.startsWith('fd:'));
  return address?.replace(/^\*?:/, '0.0.0.0:');
}

/** The fields of a cluster. Its check is only a pattern, for the servers that say `check`. */
export function checkingOf(proxy: Proxy, whole: Whole): Cluster {
  const { checks = {}, times, listener } = proxy.settings;
  const { probe, httpRules = [], tcpRules = [] } = checks;
  if (probe?.command && whole.global.checks?.commands === undefined)
    whole.problems.push(
      `${proxy.place}  "option external-check" needs "external-check" in the global section`,
    );
  if (httpRules.length > 0 && !probe?.http)
    whole.notices.push(`${proxy.place}  http-check rules have no effect without "option httpchk"`);
  if (tcpRules.length > 0 && !probe?.tcp)
    whole.notices.push(`${proxy.place}  tcp-check rules have no effect without "option tcp-check"`);
  const check: Check = {
    enabled: false,
    ...probeOf(checks, whole.global, firstAddressOf(proxy)),
    timeout: times.check || undefined,
    uniqueId: [...httpRules, ...tcpRules].flat().some((word) => /unique-id|%ID/.test(word))
      ? listener.uniqueId?.format
      : undefined,
  };
  return {
    check: probe || times.check ? check : undefined,
    stateLog: stateLogOf(proxy, whole),
    emailAlert: emailAlertOf(proxy, whole),
  };
}
