// Compiles an access rule into a condition that can also say what a stream lacks.
import { isIP } from 'node:net';
import { isToken } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, snakeCase, within } from '../../model/resource.js';
import type { Endpoint } from '../../net/address.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import type { RuleContext } from '../../rules/context.js';
import { NetworkIndex } from '../../rules/patterns/indexes.js';
import { anyMatch, compileMatch } from '../fields.js';
import { FORWARDED_CLIENT } from '../forwarding/client.js';
import { claimOf, decisionsOf } from './decisions.js';
import {
  hostOf,
  identityOf,
  PSEUDO_HEADERS,
  serverNameOf,
  TEXTS,
  type ReadLines,
} from './facts.js';
import { compileTemplate } from './path-template.js';

export interface Condition {
  holds(context: RuleContext): boolean;
  /** Where it does not hold, as in "another method". It quotes nothing that the client sent. */
  wants(context: RuleContext): string;
}

export interface Scope {
  /** The rule is about connections, so it cannot ask about a request. */
  readonly connections: boolean;
  /** What a doubtful case counts as, such as a path in a TCP session: whichever keeps the client out. */
  readonly inDoubt: boolean;
  /** Is told that the server name is needed. */
  onServerName?(): void;
}

type Field = Exclude<keyof spec.AccessRule, 'name' | 'origin' | 'denies'>;
type Compilers = {
  [Key in Field]: (value: NonNullable<spec.AccessRule[Key]>, scope: Scope) => Condition;
};

const MAX_PORT = 65_535;
const INTEGER = /^[+-]?\d+$/;

function simple(wanted: string, holds: Condition['holds']): Condition {
  return { holds, wants: () => wanted };
}

function ofRequest(
  wanted: string,
  { connections, inDoubt }: Scope,
  holds: (request: RequestHead, context: RuleContext) => boolean,
): Condition {
  if (connections) throw new Error('is about requests, and this filter judges connections');
  return simple(wanted, (context) =>
    context.request === null ? inDoubt : holds(context.request, context),
  );
}

function each<T, R>(list: readonly T[], compile: (item: T) => R): R[] {
  return list.map((item, index) => within([index], () => compile(item)));
}

function allOf(conditions: readonly Condition[]): Condition {
  if (conditions.length === 1) return conditions[0];
  return {
    holds: (context) => conditions.every((one) => one.holds(context)),
    wants: (context) => conditions.find((one) => !one.holds(context))?.wants(context) ?? '',
  };
}

function anyOf(conditions: readonly Condition[]): Condition {
  if (conditions.length === 1) return conditions[0];
  return {
    holds: (context) => conditions.some((one) => one.holds(context)),
    wants: (context) => [...new Set(conditions.map((one) => one.wants(context)))].join(' or '),
  };
}

function addressOf({ family, host }: Endpoint): Ip | undefined {
  return family === 'unix' ? undefined : new Ip(host);
}

function compileNetworks(ranges: readonly string[]): (address: Ip) => boolean {
  // Apart, so that "::/0" takes no IPv4 address.
  const [v4, v6] = [new NetworkIndex(), new NetworkIndex()];
  each(ranges, (key) => (key.includes(':') ? v6 : v4).add({ key, value: '', id: 0 }));
  return (address) => (address.toNumber() === undefined ? v6 : v4).find(address) !== undefined;
}

function inRanges(wanted: string, read: (context: RuleContext) => Ip | undefined) {
  return (ranges: readonly string[]): Condition => {
    const isWithin = compileNetworks(ranges);
    return simple(wanted, (context) => {
      const address = read(context);
      return address !== undefined && isWithin(address);
    });
  };
}

function compileRange({ from = 0, to = 0 }: spec.IntegerRange): (value: number) => boolean {
  if (from > to) throw new FieldError(['to'], 'cannot be less than "from"');
  return (value) => value >= from && value <= to;
}

function headerReader(name: string): ReadLines {
  const pseudo = PSEUDO_HEADERS.get(name);
  if (pseudo !== undefined) return pseudo;
  if (!isToken(name)) throw new FieldError(['name'], `"${name}" is not a header name`);
  return ({ headers }) => headers.getAll(name);
}

function compileHeader({ name = '', values, range }: spec.AccessHeader, scope: Scope): Condition {
  const read = headerReader(name.toLowerCase());
  const isValue = values && anyMatch(['values'], values);
  const isInRange = range && within(['range'], () => compileRange(range));
  const fits = (line: string): boolean => {
    if (isValue !== undefined && !isValue(line)) return false;
    return isInRange === undefined || (INTEGER.test(line) && isInRange(Number(line)));
  };
  const wanted = (values ?? range) ? `another value in the header ${name}` : `the header ${name}`;
  return ofRequest(wanted, scope, (request, context) => read(request, context).some(fits));
}

function textTest({ values, ranges }: spec.AccessText): (text: string) => boolean {
  const isValue = values && anyMatch(['values'], values);
  const isWithin = ranges && within(['ranges'], () => compileNetworks(ranges));
  return (text) => {
    if (isValue !== undefined && !isValue(text)) return false;
    return isWithin === undefined || (isIP(text) !== 0 && isWithin(new Ip(text)));
  };
}

function compileText(condition: spec.AccessText, scope: Scope): Condition {
  const { source, name = '' } = condition;
  if (source === undefined) throw new FieldError(['source'], 'is required');
  const fits = textTest(condition);
  if (source === 'header') {
    const read = headerReader(name.toLowerCase());
    return ofRequest(`another value in the header ${name}`, scope, (request, context) => {
      const lines = read(request, context);
      return lines.length > 0 && fits(lines.join(','));
    });
  }
  if (source === 'server_name') scope.onServerName?.();
  return simple(`another ${source.replace('_', ' ')}`, (context) => {
    const text = TEXTS[source](context, scope.connections);
    return text !== '' && fits(text);
  });
}

function claimValueTest({ values, is }: spec.AccessClaim): (value: unknown) => boolean {
  if (values === undefined)
    return (value) => (is === undefined ? value !== undefined : value === is);
  if (is !== undefined) throw new FieldError(['is'], 'cannot be given together with "values"');
  const isValue = anyMatch(['values'], values);
  return (value) => typeof value === 'string' && isValue(toByteString(value));
}

function compileClaim(claim: spec.AccessClaim, scope: Scope): Condition {
  const { name, nested = [], shape, tokenName = '' } = claim;
  if (name === undefined) throw new FieldError(['name'], 'is required');
  const path = [name, ...nested];
  const fits = claimValueTest(claim);
  const { holds } = ofRequest('', scope, (_, context) => {
    const value = claimOf(context, tokenName, path);
    if (Array.isArray(value)) return shape !== 'single' && value.some(fits);
    return shape !== 'list' && fits(value);
  });
  const wants = (context: RuleContext): string =>
    claimOf(context, tokenName, []) === undefined
      ? 'a verified token'
      : `another value in the claim ${path.join('.')}`;
  return { holds, wants };
}

function compileSelection({ policy = '', rule }: spec.AccessSelection, scope: Scope): Condition {
  const isRule = rule && compileMatch(['rule'], rule);
  return simple('to be selected by an earlier policy', (context) => {
    const name = decisionsOf(context).findLast(
      (one) =>
        one.policy === policy &&
        one.rule !== null &&
        one.ofConnection === scope.connections &&
        (one.dryRun || one.action === 'select'),
    )?.rule?.name;
    return name !== undefined && (isRule?.(toByteString(name)) ?? true);
  });
}

function ofIdentity(kind: 'principals' | 'uris') {
  return (matches: readonly spec.TextMatch[]): Condition => {
    const isWanted = anyMatch([], matches);
    return {
      holds: (context) => identityOf(context)[kind].some(isWanted),
      wants: (context) =>
        identityOf(context).principals.length > 0 ? 'another principal' : 'a client certificate',
    };
  };
}

/** In the order that they are tried: who asks, and then for what. */
const COMPILERS: Compilers = {
  tls: (wanted) =>
    simple(
      wanted ? 'TLS' : 'plain text',
      ({ session }) => (session.socket.tls !== null) === wanted,
    ),
  principals: ofIdentity('principals'),
  uris: ofIdentity('uris'),
  sourceRanges: inRanges('another source address', ({ source }) => addressOf(source)),
  peerRanges: inRanges('another peer address', ({ session }) =>
    addressOf(session.connectionSource),
  ),
  clientRanges: inRanges(
    'another client address',
    ({ state, source }) => state.get(FORWARDED_CLIENT) ?? addressOf(source),
  ),
  destinationRanges: inRanges('another destination', ({ destination }) => addressOf(destination)),
  ports(ports) {
    const bad = ports.findIndex((port) => port > MAX_PORT);
    if (bad >= 0) throw new FieldError([bad], `can be at most ${MAX_PORT}`);
    return simple('another port', ({ destination }) => ports.includes(destination.port));
  },
  portRanges(ranges) {
    const tests = each(ranges, compileRange);
    return simple('another port', ({ destination }) => tests.some((has) => has(destination.port)));
  },
  serverNames(matches, scope) {
    const isWanted = anyMatch([], matches);
    scope.onServerName?.();
    return simple('another server name', (context) => isWanted(serverNameOf(context)));
  },
  hosts(matches, scope) {
    const inAnyCase = matches.map((match) => ({ ...match, ignoreCase: true }));
    const isWanted = anyMatch([], inAnyCase);
    return ofRequest('another host', scope, (request) => isWanted(hostOf(request)));
  },
  methods(methods, scope) {
    const bad = methods.findIndex((method) => !isToken(method) || /[a-z]/.test(method));
    if (bad >= 0) throw new FieldError([bad], 'is not an upper-case method name');
    return ofRequest('another method', scope, ({ method }) => methods.includes(method));
  },
  paths(matches, scope) {
    const isWanted = anyMatch([], matches);
    return ofRequest('another path', scope, ({ path }) => isWanted(path));
  },
  pathTemplates(templates, scope) {
    const tests = each(templates, (template) => compileTemplate(template, scope.inDoubt));
    return ofRequest('another path', scope, ({ path }) => tests.some((fits) => fits(path)));
  },
  headers: (headers, scope) => allOf(each(headers, (header) => compileHeader(header, scope))),
  texts: (texts, scope) => allOf(each(texts, (text) => compileText(text, scope))),
  claims: (claims, scope) => allOf(each(claims, (claim) => compileClaim(claim, scope))),
  selected: (selections, scope) => anyOf(each(selections, (one) => compileSelection(one, scope))),
  all: (rules, scope) => allOf(each(rules, (rule) => compileInner(rule, scope))),
  any: (rules, scope) => compileRules(rules, scope),
  none(rules, scope) {
    const excluded = compileRules(rules, { ...scope, inDoubt: !scope.inDoubt });
    const fields = [...new Set(rules.flatMap(fieldsOf))].map(snakeCase).join(', ');
    const wanted = fields === '' ? 'what nothing has' : `none of the ${fields} that it excludes`;
    return simple(wanted.replaceAll('_', ' '), (context) => !excluded.holds(context));
  },
};

function fieldsOf(rule: spec.AccessRule): Field[] {
  return (Object.keys(COMPILERS) as Field[]).filter((field) => rule[field] !== undefined);
}

export function compileRule(rule: spec.AccessRule, scope: Scope): Condition {
  const compile = (field: Field): Condition => {
    const compiler = COMPILERS[field] as (value: unknown, scope: Scope) => Condition;
    return within([field], () => compiler(rule[field], scope));
  };
  return allOf(fieldsOf(rule).map(compile));
}

function compileInner(rule: spec.AccessRule, scope: Scope): Condition {
  if (rule.denies) throw new FieldError(['denies'], "is only for a policy's own rules");
  return compileRule(rule, scope);
}

/** Holds when any of them matches. */
export function compileRules(rules: readonly spec.AccessRule[], scope: Scope): Condition {
  return anyOf(each(rules, (rule) => compileInner(rule, scope)));
}
