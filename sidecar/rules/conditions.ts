// ACLs, and the conditions that combine them.
import { didYouMean } from '../base/suggest.js';
import type { Condition, RuleContext, Site } from './context.js';
import { compileExpression, FETCHES } from './expression.js';
import { Words } from './keyword.js';
import { compileFinder, type Finder } from './patterns/keywords.js';
import { compileMatcher } from './patterns/methods.js';
import { Lookup } from './patterns/set.js';
import { lackIn, readsSentRequest, readsUnreadBytes } from './phases.js';
import { canCast, parseInteger, toBool, type Sample, type SampleType } from './sample.js';
import { parseCalls, splitWords } from './syntax.js';

export const PREDEFINED: Record<string, string> = {
  TRUE: 'always_true',
  FALSE: 'always_false',
  LOCALHOST: 'src 127.0.0.0/8 ::1',
  HTTP: 'req.proto_http',
  'HTTP_1.0': 'req.ver 1.0',
  'HTTP_1.1': 'req.ver 1.1',
  'HTTP_2.0': 'req.ver 2.0',
  'HTTP_3.0': 'req.ver 3.0',
  RDP_COOKIE: 'req.rdp_cookie_cnt gt 0',
  REQ_CONTENT: 'req.len gt 0',
  WAIT_END: 'wait_end',
  HTTP_CONTENT: 'req.hdr_val(content-length) gt 0',
  HTTP_URL_ABS: 'url -m reg ^[^/:]*://',
  HTTP_URL_SLASH: 'url -m beg /',
  HTTP_URL_STAR: 'url *',
  METH_GET: 'method GET HEAD',
  ...Object.fromEntries(
    ['CONNECT', 'DELETE', 'HEAD', 'OPTIONS', 'POST', 'PUT', 'TRACE'].map((name) => [
      `METH_${name}`,
      `method ${name}`,
    ]),
  ),
};

/** A fetch's name with a match method joined to it. */
const WITH_METHOD =
  /^(base|path|url|urlp|url_param|(?:s|req\.|res\.)?(?:hdr|cook))_(beg|dir|dom|end|len|reg|sub)$/;

type Test = (sample: Sample, context: RuleContext) => boolean;

/** Fetches whose patterns are read in a way of their own. */
const OWN_METHODS: Record<string, string | undefined> = {
  'req.ssl_ver': 'version',
  req_ssl_ver: 'version',
  http_auth_group: 'str',
};

const isBare = (method: string): boolean => method === 'found' || method === 'bool';

/** The flags and patterns of an ACL. A flag counts for the files and patterns after it. */
function compileTest(
  words: Words,
  name: string,
  type: SampleType,
  usual: string,
  site: Site,
): Test {
  const { asHaproxy = false } = site;
  let method = usual;
  // Whatever its manual says, HAProxy tells "get" from "GET".
  let ignoreCase = name === 'method' && !asHaproxy;
  let asMap = false;
  const finders: Finder[] = [];
  while (/^-\D/.test(words.rest()[0] ?? '') && !words.accept('--')) {
    const flag = words.take('a flag');
    if (flag === '-i') ignoreCase = true;
    else if (flag === '-M') asMap = true;
    else if (flag === '-u') parseInteger(words.take('the id'));
    else if (flag === '-m' && finders.length > 0) throw new Error('"-m" must come before "-f"');
    else if (flag === '-m') method = words.take('the match method');
    else if (flag === '-f' && asHaproxy && isBare(method)) words.take('the pattern set');
    else if (flag === '-f')
      finders.push(
        compileFinder(
          words.take('the pattern set'),
          site,
          new Lookup(method, ignoreCase, null, asHaproxy),
          asMap,
        ),
      );
    else if (flag !== '-n') throw new Error(`unknown or unsupported ACL flag "${flag}"`);
  }
  if (method === 'any') throw new Error(`"${name}" needs a match method, as in "-m str"`);
  const patterns = words.rest();
  if (asHaproxy && !canCast(type, method))
    throw new Error(`a sample of type ${type} cannot be matched as ${method}`);
  const bare = isBare(method);
  const matches = bare ? null : compileMatcher(method, patterns, ignoreCase, asHaproxy);
  if (bare !== (patterns.length + finders.length === 0)) {
    const problem = `"${name}" matched as ${method} ${bare ? 'takes no' : 'needs a'} pattern`;
    if (!asHaproxy) throw new Error(problem);
    site.warn?.(problem);
  }
  if (matches === null) return method === 'bool' ? toBool : () => true;
  if (finders.length === 0) return matches;
  return (sample, context) =>
    matches(sample) || finders.some((find) => find(sample, context) !== undefined);
}

/** The fetch that the first word of an ACL stands for, and the match method that it names. */
function criterionOf(word: string, { asHaproxy }: Site): [fetch: string, method?: string] {
  if (word === 'hdr' && asHaproxy) return ['req.hdr'];
  const joined = FETCHES.has(word) ? null : WITH_METHOD.exec(word);
  return joined === null ? [word] : [joined[1].replace(/^hdr$/, 'req.hdr'), joined[2]];
}

/** HAProxy only warns of an ACL that is used in a phase where it has no sample. */
function compileUse(line: readonly string[], site: Site): Condition {
  if (!site.asHaproxy || line.length === 0) return compileAcl(line, site);
  const [name] = criterionOf(parseCalls(line[0])[0].name, site);
  const fetch = FETCHES.get(name);
  const { phase } = site;
  const lack = readsUnreadBytes(phase, name) ? 'needs content' : lackIn(phase, fetch);
  if (lack !== undefined) {
    compileAcl(line, { ...site, phase: 'after-response' });
    site.warn?.(`"${line[0]}" never matches here: it ${lack}`);
    return () => false;
  }
  const test = compileAcl(line, site);
  if (!readsSentRequest(phase, fetch, name)) return test;
  site.warn?.(`"${line[0]}" does not match once the request has been sent on; use a variable`);
  return (context) => context.attempt === null && test(context);
}

function compileAcl(line: readonly string[], site: Site): Condition {
  const words = new Words(line);
  const [first, ...converters] = parseCalls(words.take("the ACL's fetch"));
  const [name, joined] = criterionOf(first.name, site);
  const { type, one, all } = compileExpression([{ ...first, name }, ...converters], site);
  const isPlain = converters.length === 0;
  const own = isPlain ? OWN_METHODS[first.name] : undefined;
  // In HAProxy the type of the last converter decides, even after `path_beg`.
  const named = isPlain || !site.asHaproxy ? joined : undefined;
  const test = compileTest(words, first.name, type, named ?? own ?? type, site);
  const explain = (context: RuleContext): boolean => {
    const samples = all?.(context) ?? [one(context)].filter((sample) => sample !== undefined);
    const matches = samples.some((sample) => test(sample, context));
    context.observer?.onAcl?.(line.join(' '), samples, matches);
    return matches;
  };
  return (context) => {
    if (context.dry) return explain(context);
    if (all !== null) return all(context).some((sample) => test(sample, context));
    const sample = one(context);
    return sample !== undefined && test(sample, context);
  };
}

/** Ordered so that "and" is the lesser of two, and "or" the greater. */
export enum Truth {
  No,
  /** More payload could make it true. */
  NotYet,
  Yes,
}

export type Question = (context: RuleContext) => Truth;

function ask(test: Condition): Question {
  return (context) => {
    context.wantsMore = false;
    if (test(context)) return Truth.Yes;
    return context.wantsMore && context.mayWait ? Truth.NotYet : Truth.No;
  };
}

function anyOf(questions: readonly Question[]): Question {
  return questions.reduce((a, b) => (context) => {
    const first = a(context);
    return first === Truth.Yes ? first : Math.max(first, b(context));
  });
}

function allOf(questions: readonly Question[]): Question {
  if (questions.length === 0) throw new Error('a condition is missing');
  return questions.reduce((a, b) => (context) => {
    const first = a(context);
    return first === Truth.Yes ? b(context) : first;
  });
}

function not(question: Question): Question {
  return (context) => Truth.Yes - question(context);
}

/** ACLs that name each other by the fetch `acl` can multiply. */
const MAX_INNER_ACLS = 256;

/** The named ACLs of one listener or cluster. */
export class Acls {
  /** Each is compiled where it is used, since some fetches read the message of their phase. */
  private readonly lines = new Map<string, (readonly string[])[]>();

  /** The ACLs that are being compiled, outermost first, and how many they have named. */
  private readonly open: string[] = [];
  private inner = 0;

  /** Several definitions of one name are alternatives. */
  define([name = '', ...line]: readonly string[], site: Site): void {
    if (!/^[\w.:-]+$/.test(name) || name.toLowerCase() === 'or')
      throw new Error(`"${name}" cannot name an ACL`);
    // Known from here on even if it is faulty, so that the fault is reported once.
    this.lines.set(name, this.lines.get(name) ?? []);
    this.inside(name, () => compileAcl(line, site));
    this.lines.get(name)?.push(line);
  }

  /** The words start with "if" or "unless". Terms side by side must all hold, and "or" binds less tightly. */
  compile([sense, ...terms]: readonly string[], site: Site): Question {
    if (sense !== 'if' && sense !== 'unless')
      throw new Error(`expected "if" or "unless", not "${sense ?? ''}"`);
    const groups: Question[][] = [[]];
    let negated = false;
    for (let at = 0; at < terms.length; at++) {
      const term = terms[at].replace(/^!+/, '');
      if ((terms[at].length - term.length) % 2 === 1) negated = !negated;
      if (term === '||' || term.toLowerCase() === 'or') {
        if (negated && !site.asHaproxy) break;
        negated = false;
        groups.push([]);
      } else if (term !== '') {
        const end = term === '{' ? terms.indexOf('}', at) : at;
        if (end < 0) throw new Error('"}" is missing; it needs a space on each side');
        const question =
          term === '{' ? ask(compileUse(terms.slice(at + 1, end), site)) : this.named(term, site);
        groups[groups.length - 1].push(negated ? not(question) : question);
        negated = false;
        at = end;
      }
    }
    if (negated && !site.asHaproxy) throw new Error('an ACL is missing after "!"');
    const kept = site.asHaproxy ? groups.filter((group) => group.length > 0) : groups;
    if (negated || kept.length < groups.length) site.warn?.('an ACL is missing from the condition');
    const question = kept.length === 0 ? () => Truth.No : anyOf(kept.map(allOf));
    return sense === 'if' ? question : not(question);
  }

  /** For the fetch `acl`. An answer that more payload could change is false, with `wantsMore` set. */
  test(name: string, site: Site): Condition {
    const question = this.named(name, site);
    return (context) => {
      const truth = question(context);
      context.wantsMore = truth === Truth.NotYet;
      return truth === Truth.Yes;
    };
  }

  private named(name: string, site: Site): Question {
    const lines =
      this.lines.get(name) ??
      (Object.hasOwn(PREDEFINED, name) ? [splitWords(PREDEFINED[name])] : null);
    if (lines === null) {
      throw new Error(
        `there is no ACL "${name}"${didYouMean(name, [...this.lines.keys(), ...Object.keys(PREDEFINED)])}`,
      );
    }
    return lines.length === 0
      ? () => Truth.No
      : anyOf(this.inside(name, () => lines.map((line) => ask(compileUse(line, site)))));
  }

  private inside<T>(name: string, compile: () => T): T {
    if (this.open.includes(name)) throw new Error(`the ACL "${name}" depends on itself`);
    this.inner = this.open.length === 0 ? 0 : this.inner + 1;
    if (this.inner > MAX_INNER_ACLS)
      throw new Error(`an ACL can depend on at most ${MAX_INNER_ACLS} others`);
    this.open.push(name);
    try {
      return compile();
    } finally {
      this.open.pop();
    }
  }
}
