// Actions that edit header fields.
import { messageOf } from '../../base/diagnostics.js';
import { lookUp } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
import {
  isToken,
  splitValues,
  toFieldValue,
  trimBlanks,
  type Headers,
} from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import { inAnySpelling, withDashes, type NameTest } from '../../http/spellings.js';
import type { OddHeaderNames } from '../../model/generated/types.js';
import { Outcome, type Phase, type RuleContext, type Step } from '../context.js';
import type { Format } from '../format.js';
import { directionOf, type Action, type ActionSite, type Words } from '../keyword.js';
import { lookalikesOf, type Lookalikes } from '../lookalikes.js';
import { compileMatcher } from '../patterns/methods.js';
import { compileRegex } from '../regex/index.js';

export const HTTP_PHASES: readonly Phase[] = ['request', 'response', 'after-response'];
export const ANY_PHASE: readonly Phase[] = [
  'connection',
  'content',
  'response-content',
  ...HTTP_PHASES,
];
const MAX_REWRITE_BYTES = 256 * 1024;
/** The muxes write these themselves. */
export const MUX_FIELDS = new Set([
  'connection',
  'content-length',
  'keep-alive',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);

export function takeFieldName(words: Words): string {
  return checkFieldName(words.take('the header name'));
}

export const framesMessage = (name: string): boolean =>
  name === 'content-length' || name === 'transfer-encoding';

/** Returns it in lower case. */
export function checkFieldName(text: string): string {
  const name = text.toLowerCase();
  if (!isToken(name)) throw new Error(`"${name}" is not a header name`);
  if (framesMessage(name)) throw new Error(`"${name}" frames the message, so rules cannot edit it`);
  return name;
}

/** It fails the stream, unless `strict-mode off` is in force. */
export class RewriteError extends Error {}

/** Throws if the text is too large. */
export function bounded(text: string): string {
  if (text.length > MAX_REWRITE_BYTES)
    throw new RewriteError(`a rule made more than ${MAX_REWRITE_BYTES} bytes`);
  return text;
}

export function fieldValueOf(text: string): string {
  return toFieldValue(bounded(text));
}

type Edit = (headers: Headers, context: RuleContext) => void;

/** HAProxy takes a rule on any name. One that could break a message is passed over, with a warning. */
function skipsUneditable(words: Words, site: ActionSite): boolean {
  const [name, next] = words.rest();
  if (name === undefined || next === '-m') return false;
  try {
    checkFieldName(name);
    return false;
  } catch (error) {
    site.warn?.(`this rule has no effect: ${messageOf(error)}`);
    while (!words.atCondition) words.take('an argument');
    return true;
  }
}

/** An absolute target follows Host, since a server would believe the target. */
function followHost(request: RequestHead): void {
  const host = request.headers.get('host') ?? '';
  if (request.method === 'CONNECT' || !/^[\w.:[\]-]+$/.test(host)) return;
  request.target = request.target.replace(/^([^/]*:\/\/)[^/?]*/, `$1${host}`);
}

function editor(
  name: string,
  args: string,
  summary: string,
  compile: (words: Words, format: () => Format, site: ActionSite) => Edit,
): Action {
  return {
    names: [name],
    args,
    summary,
    phases: HTTP_PHASES,
    compile(words, site) {
      const { phase, format } = site;
      if (site.asHaproxy && skipsUneditable(words, site)) return () => Outcome.Next;
      const isOfHost = phase === 'request' && words.rest()[0]?.toLowerCase() === 'host';
      const editsHost = site.asHaproxy === true && isOfHost;
      const edit = compile(words, () => format(words.take('the format'), 'head'), site);
      return (context) => {
        const message = phase === 'request' ? context.request : context.response;
        if (message !== null) edit(message.headers, context);
        if (editsHost && context.request !== null) followHost(context.request);
        return Outcome.Next;
      };
    },
  };
}

/** Null for the fields of a response. */
function requestLookalikes(headers: Headers, context: RuleContext): Lookalikes | null {
  return headers === context.request?.headers ? lookalikesOf(context) : null;
}

function remover(remove: (headers: Headers) => void, isAlike: NameTest): Edit {
  return (headers, context) => {
    remove(headers);
    requestLookalikes(headers, context)?.dropLater(isAlike);
  };
}

/** A rule that copies `x-id` to `x_id` means the server to get both. */
function replacedBy(name: string, formatText: string): NameTest {
  const isAlike = inAnySpelling(name);
  const usual = withDashes(name);
  const copies = usual !== name && formatText.toLowerCase().includes(`hdr(${usual}`);
  return copies ? (other) => other !== usual && isAlike(other) : isAlike;
}

function replacer(action: string, summary: string, split: (line: string) => string[]): Action {
  return editor(action, 'NAME REGEX FORMAT', summary, (words, takeFormat, { asHaproxy }) => {
    const name = takeFieldName(words);
    const regex = compileRegex(words.take('the regular expression'), false, asHaproxy);
    const format = takeFormat();
    return ({ fields }, context) => {
      const template = format(context);
      const rewrite = (item: string): string => regex.rewrite(trimBlanks(item), template) ?? item;
      for (let i = 0; i < fields.length; i += 2) {
        if (fields[i] === name)
          fields[i + 1] = fieldValueOf(
            split(fields[i + 1])
              .map(rewrite)
              .join(','),
          );
      }
    };
  });
}

const isOdd = (name: string): boolean => /[^a-z\d-]/.test(name);

/** The steps, one at most, that keep odd field names from servers. */
export function oddNameSteps(policy: OddHeaderNames = 'preserve'): Step[] {
  const failure = new Failure('denied', 'a field name has an odd character', 'answered', 403);
  const remove: Step = (context) => {
    context.request?.headers.removeIf(isOdd);
    context.withholdTrailers?.(isOdd);
    return Outcome.Next;
  };
  const reject: Step = (context) => {
    context.withholdTrailers?.(isOdd);
    if (!context.request?.headers.fields.some((text, at) => at % 2 === 0 && isOdd(text)))
      return Outcome.Next;
    context.fail(failure);
    return Outcome.Stop;
  };
  return { preserve: [], delete: [remove], reject: [reject] }[policy];
}

export const headerActions: Action[] = [
  {
    names: ['drop-trailers'],
    args: '',
    summary: "The message's trailers are not sent on. A gRPC response needs its own.",
    phases: ['request', 'response'],
    compile:
      (_, { phase }) =>
      (context) => {
        context.dropTrailers?.(directionOf(phase));
        return Outcome.Next;
      },
  },
  {
    names: ['strict-mode'],
    args: 'on|off',
    summary:
      'With `off`, a later rule of this set whose result is too large is skipped, and does not fail the stream.',
    phases: HTTP_PHASES,
    compile(words) {
      const strict = lookUp({ on: true, off: false }, words.take('on or off'), 'mode');
      return ({ state }) => {
        state.strictRewrites = strict;
        return Outcome.Next;
      };
    },
  },
  ...(['add', 'set'] as const).map((verb) =>
    editor(
      `${verb}-header`,
      'NAME FORMAT',
      verb === 'add' ? 'Adds a field.' : 'Replaces every field of that name by one.',
      (words, takeFormat, { asHaproxy }) => {
        const name = takeFieldName(words);
        if (!asHaproxy && (name === 'keep-alive' || name === 'proxy-connection'))
          throw new Error(`"${name}" is never sent on`);
        const isReplaced = replacedBy(name, words.rest().at(0) ?? '');
        const format = takeFormat();
        return (headers, context) => {
          headers[verb](name, fieldValueOf(format(context)));
          const lookalikes = requestLookalikes(headers, context);
          lookalikes?.keep(name);
          if (verb === 'set') lookalikes?.dropLater(isReplaced);
        };
      },
    ),
  ),
  editor(
    'del-header',
    'NAME [-m str|beg|end|sub|reg]',
    'Removes the fields whose names match.',
    (words, _, { asHaproxy = false }) => {
      if (words.rest()[1] !== '-m') {
        const name = takeFieldName(words);
        // To remove `x_user` is to remove a lookalike, and `x-user` is meant to stay.
        const isAlike = isOdd(name) ? (other: string) => other === name : inAnySpelling(name);
        return remover((headers) => headers.remove(name), isAlike);
      }
      const [pattern, , method] = ['the header name', '-m', 'the match method'].map((what) =>
        words.take(what),
      );
      if (!['str', 'beg', 'end', 'sub', 'reg'].includes(method))
        throw new Error(`del-header cannot match by "${method}"`);
      const ignoreCase = !(asHaproxy && method === 'reg');
      const matches = compileMatcher(method, [pattern], ignoreCase, asHaproxy);
      const isAlike = (name: string): boolean => matches(name) || matches(withDashes(name));
      return remover((headers) => headers.removeIf(matches), isAlike);
    },
  ),
  replacer('replace-header', 'Rewrites each line of a field that matches.', (line) => [line]),
  replacer('replace-value', 'Rewrites each comma-separated value that matches.', splitValues),
];
