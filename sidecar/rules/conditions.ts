// ACLs, and the conditions that combine them.
import { didYouMean } from '../base/suggest.js';
import type { Condition, Phase } from './context.js';
import { compileExpression, FETCHES } from './expression.js';
import { Words } from './keyword.js';
import { METHODS } from './patterns.js';
import { parseCalls, splitWords } from './syntax.js';

export const PREDEFINED: Record<string, string> = {
  TRUE: 'always_true',
  FALSE: 'always_false',
  LOCALHOST: 'src 127.0.0.0/8 ::1',
  HTTP: 'req.proto_http',
  'HTTP_1.0': 'req.ver 1.0',
  'HTTP_1.1': 'req.ver 1.1',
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
const WITH_METHOD = /^(base|path|url|urlp|s?hdr|s?cook)_(beg|dir|dom|end|len|reg|sub)$/;

function compileAcl(line: readonly string[], phase: Phase): Condition {
  const words = new Words(line);
  const [first, ...converters] = parseCalls(words.take("the ACL's fetch"));
  const joined = FETCHES.has(first.name) ? null : WITH_METHOD.exec(first.name);
  const { type, one, all } = compileExpression(
    [{ ...first, name: joined?.[1] ?? first.name }, ...converters],
    phase,
  );

  let method = joined?.[2] ?? type;
  let ignoreCase = first.name === 'method';
  while (/^-\D/.test(words.rest()[0] ?? '') && !words.accept('--')) {
    const flag = words.take('a flag');
    if (flag === '-i') ignoreCase = true;
    else if (flag === '-m') method = words.take('the match method');
    else if (flag !== '-n') throw new Error(`unknown or unsupported ACL flag "${flag}"`);
  }
  if (method === 'any') throw new Error(`"${first.name}" needs a match method, as in "-m str"`);
  if (!Object.hasOwn(METHODS, method)) {
    throw new Error(`unknown match method "${method}"${didYouMean(method, Object.keys(METHODS))}`);
  }
  const patterns = words.rest();
  if ((method === 'found' || method === 'bool') !== (patterns.length === 0)) {
    throw new Error(
      `"${first.name}" matched as ${method} ${patterns.length === 0 ? 'needs a' : 'takes no'} pattern`,
    );
  }
  const matches = METHODS[method](patterns, ignoreCase);
  if (all !== null) return (context) => all(context).some(matches);
  return (context) => {
    const sample = one(context);
    return sample !== undefined && matches(sample);
  };
}

function anyOf(tests: readonly Condition[]): Condition {
  return tests.reduce((a, b) => (context) => a(context) || b(context));
}

function allOf(tests: readonly Condition[]): Condition {
  if (tests.length === 0) throw new Error('a condition is missing');
  return tests.reduce((a, b) => (context) => a(context) && b(context));
}

function not(test: Condition): Condition {
  return (context) => !test(context);
}

/** The named ACLs of one listener or cluster. */
export class Acls {
  /** Each is compiled where it is used, since some fetches read the message of their phase. */
  private readonly lines = new Map<string, (readonly string[])[]>();

  /** Several definitions of one name are alternatives. */
  define([name = '', ...line]: readonly string[]): void {
    if (!/^[\w.:-]+$/.test(name) || name.toLowerCase() === 'or')
      throw new Error(`"${name}" cannot name an ACL`);
    compileAcl(line, 'response');
    this.lines.set(name, [...(this.lines.get(name) ?? []), line]);
  }

  /** The words start with "if" or "unless". Terms side by side must all hold, and "or" binds less tightly. */
  compile([sense, ...terms]: readonly string[], phase: Phase): Condition {
    if (sense !== 'if' && sense !== 'unless')
      throw new Error(`expected "if" or "unless", not "${sense ?? ''}"`);
    const groups: Condition[][] = [[]];
    let negated = false;
    for (let at = 0; at < terms.length; at++) {
      const term = terms[at].replace(/^!+/, '');
      if ((terms[at].length - term.length) % 2 === 1) negated = !negated;
      if (term === '||' || term.toLowerCase() === 'or') {
        if (negated) break;
        groups.push([]);
      } else if (term !== '') {
        const end = term === '{' ? terms.indexOf('}', at) : at;
        if (end < 0) throw new Error('"}" is missing; it needs a space on each side');
        const test =
          term === '{' ? compileAcl(terms.slice(at + 1, end), phase) : this.named(term, phase);
        groups[groups.length - 1].push(negated ? not(test) : test);
        negated = false;
        at = end;
      }
    }
    if (negated) throw new Error('an ACL is missing after "!"');
    const test = anyOf(groups.map(allOf));
    return sense === 'if' ? test : not(test);
  }

  private named(name: string, phase: Phase): Condition {
    const lines =
      this.lines.get(name) ??
      (Object.hasOwn(PREDEFINED, name) ? [splitWords(PREDEFINED[name])] : null);
    if (lines !== null) return anyOf(lines.map((line) => compileAcl(line, phase)));
    throw new Error(
      `there is no ACL "${name}"${didYouMean(name, [...this.lines.keys(), ...Object.keys(PREDEFINED)])}`,
    );
  }
}
