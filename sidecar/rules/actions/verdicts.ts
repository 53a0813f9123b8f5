// Actions that end a rule set: by letting the stream pass, answering it, or cutting it off.
import { STATUS_CODES } from 'node:http';
import { didYouMean } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
import { Headers } from '../../http/headers.js';
import { ResponseHead, type RequestHead } from '../../http/message.js';
import { Outcome, type Phase, type RuleContext, type Step } from '../context.js';
import { compileFormat, type Format } from '../format.js';
import type { Action, ActionSite, Words } from '../keyword.js';
import { parseBounded } from '../sample.js';
import { ALL_PHASES, bounded, takeFieldName, toFieldValue } from './headers.js';

const BEFORE_SENDING: readonly Phase[] = ['request', 'response'];
const REDIRECT_CODES = ['301', '302', '303', '307', '308'];

function andStop(effect: (context: RuleContext) => void): Step {
  return (context) => {
    effect(context);
    return Outcome.Stop;
  };
}

function headOf(status: number, fields: string[]): ResponseHead {
  return new ResponseHead(status, STATUS_CODES[status] ?? 'Other', '1.1', new Headers(fields));
}

/** Reads options in any order, up to the rule's condition. */
function readOptions(words: Words, options: Record<string, () => unknown>): void {
  while (!words.atCondition) {
    const option = words.take('an option');
    if (!Object.hasOwn(options, option)) {
      throw new Error(
        `unknown or unsupported option "${option}"${didYouMean(option, Object.keys(options))}`,
      );
    }
    options[option]();
  }
}

/** With `denial`, an answer that gives only a status is the proxy's standard page for it. */
function compileAnswer(
  words: Words,
  { phase, label }: ActionSite,
  defaultStatus: number,
  denial: boolean,
): Step {
  const fields: [name: string, value: Format][] = [];
  const reply: { status: number; body?: Format } = { status: defaultStatus };
  const literal =
    (text: string): Format =>
    () =>
      text;
  const takeStatus = (): unknown =>
    (reply.status = parseBounded(words.take('the status'), 200, 599));
  readOptions(words, {
    status: takeStatus,
    ...(denial && { deny_status: takeStatus }),
    'content-type': () => fields.push(['content-type', literal(words.take('the content type'))]),
    string: () => (reply.body = literal(words.take('the text'))),
    'lf-string': () => (reply.body = compileFormat(words.take('the format'), phase)),
    hdr: () => fields.push([takeFieldName(words), compileFormat(words.take('the format'), phase)]),
  });
  const { status, body } = reply;
  if (body !== undefined && !fields.some(([name]) => name === 'content-type'))
    throw new Error('a body needs a content-type');
  const failure = denial ? new Failure('denied', label, 'answered', status) : undefined;
  if (failure !== undefined && fields.length === 0)
    return andStop((context) => context.fail(failure));
  return andStop((context) => {
    const head = headOf(
      status,
      fields.flatMap(([name, value]) => [name, toFieldValue(value(context))]),
    );
    context.respond(head, Buffer.from(bounded(body?.(context) ?? ''), 'latin1'), failure);
  });
}

function compileRedirect(words: Words, { phase }: ActionSite): Step {
  const kind = words.take('"location", "prefix" or "scheme"');
  if (!(phase === 'request' ? ['location', 'prefix', 'scheme'] : ['location']).includes(kind)) {
    throw new Error(`a ${phase} rule cannot redirect by "${kind}"`);
  }
  const format = compileFormat(words.take('the format'), phase);
  const options = { code: '302', dropQuery: false, appendSlash: false, ignoreEmpty: false };
  readOptions(words, {
    code: () => (options.code = words.take('the code')),
    'drop-query': () => (options.dropQuery = true),
    'append-slash': () => (options.appendSlash = true),
    'ignore-empty': () => (options.ignoreEmpty = true),
  });
  if (!REDIRECT_CODES.includes(options.code))
    throw new Error(`the code must be one of ${REDIRECT_CODES.join(', ')}`);
  const caching = ['301', '308'].includes(options.code) ? [] : ['cache-control', 'no-cache'];

  const locate = (given: string, { authority, path, query }: RequestHead): string => {
    if (kind === 'location') return given;
    const front = kind === 'scheme' ? `${given}://${authority}` : given === '/' ? '' : given;
    const rest = (path || '/') + (query === undefined || options.dropQuery ? '' : `?${query}`);
    return front + rest + (options.appendSlash && !rest.endsWith('/') ? '/' : '');
  };
  return (context) => {
    const location = locate(format(context), context.request as RequestHead);
    if (location === '' && options.ignoreEmpty) return Outcome.Next;
    context.respond(headOf(Number(options.code), ['location', toFieldValue(location), ...caching]));
    return Outcome.Stop;
  };
}

const ANSWER_ARGS =
  '[status CODE] [content-type TYPE] [string TEXT|lf-string FORMAT] [hdr NAME FORMAT]...';

export const verdictActions: Action[] = [
  {
    names: ['allow'],
    args: '',
    summary: 'Ends this rule set, and lets the stream go on.',
    phases: ALL_PHASES,
    compile: () => () => Outcome.Allow,
  },
  {
    names: ['deny'],
    args: ANSWER_ARGS,
    summary:
      'Refuses: a request with 403 by default, and a response with 502. `deny_status` is `status`.',
    phases: BEFORE_SENDING,
    compile: (words, site) =>
      compileAnswer(words, site, site.phase === 'request' ? 403 : 502, true),
  },
  {
    names: ['return'],
    args: ANSWER_ARGS,
    summary: 'Answers, with 200 by default.',
    phases: BEFORE_SENDING,
    compile: (words, site) => compileAnswer(words, site, 200, false),
  },
  {
    names: ['redirect'],
    args: 'location|prefix|scheme FORMAT [code CODE] [drop-query] [append-slash] [ignore-empty]',
    summary: 'Redirects, with 302 by default.',
    phases: BEFORE_SENDING,
    compile: compileRedirect,
  },
  {
    names: ['reject'],
    args: '',
    summary: 'Closes the connection with no answer.',
    phases: ['request'],
    compile: (_, { label }) =>
      andStop((context) => context.fail(new Failure('denied', label, 'answered', 0))),
  },
];
