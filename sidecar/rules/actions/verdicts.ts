// Actions that end a rule set: by letting the stream pass, answering it, or cutting it off.
import { STATUS_CODES } from 'node:http';
import { didYouMean } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
import { Headers } from '../../http/headers.js';
import { ResponseHead, type RequestHead } from '../../http/message.js';
import { Outcome, type Page, type Phase, type RuleContext, type Step } from '../context.js';
import { compileFormat, type Format } from '../format.js';
import type { Action, ActionSite, Words } from '../keyword.js';
import { parseBounded } from '../sample.js';
import { ANY_PHASE, bounded, takeFieldName, toFieldValue } from './headers.js';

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

interface Answer {
  readonly status: number;
  /** Null if the options gave nothing but the status. */
  readonly page: Page | null;
  readonly wantsErrorPage: boolean;
}

function readAnswer(words: Words, phase: Phase, defaultStatus: number): Answer {
  const fields: [name: string, value: Format][] = [];
  const reply: { status: number; reason?: string; body?: Format; standard?: true } = {
    status: defaultStatus,
  };
  const literal =
    (text: string): Format =>
    () =>
      text;
  const takeStatus = (): unknown =>
    (reply.status = parseBounded(words.take('the status'), 200, 599));
  readOptions(words, {
    status: takeStatus,
    deny_status: takeStatus,
    reason: () => (reply.reason = toFieldValue(words.take('the reason'))),
    'default-errorfiles': () => (reply.standard = true),
    'content-type': () => fields.push(['content-type', literal(words.take('the content type'))]),
    string: () => (reply.body = literal(words.take('the text'))),
    'lf-string': () => (reply.body = compileFormat(words.take('the format'), phase)),
    hdr: () => fields.push([takeFieldName(words), compileFormat(words.take('the format'), phase)]),
  });
  const { status, reason, body, standard = false } = reply;
  const page: Page = (context, failure) => {
    const head = headOf(
      status,
      fields.flatMap(([name, value]) => [name, toFieldValue(value(context))]),
    );
    head.headers.removeIf((_, value) => value === '');
    head.reason = reason ?? head.reason;
    context.respond(head, Buffer.from(bounded(body?.(context) ?? ''), 'latin1'), failure);
  };
  const bare = fields.length === 0 && body === undefined && reason === undefined;
  return { status, page: bare || standard ? null : page, wantsErrorPage: standard };
}

function emptyPage(status: number): Page {
  return (context, failure) => context.respond(headOf(status, []), undefined, failure);
}

/** An error page, from the arguments of a `return`. */
export function compilePage(words: Words, defaultStatus: number): Page {
  const { status, page, wantsErrorPage } = readAnswer(words, 'after-response', defaultStatus);
  if (wantsErrorPage || words.rest().length > 0)
    throw new Error('an error page takes neither a condition nor "default-errorfiles"');
  return page ?? emptyPage(status);
}

function compileDeny(words: Words, { phase, label }: ActionSite): Step {
  const { status, page } = readAnswer(words, phase, phase === 'request' ? 403 : 502);
  const failure = new Failure('denied', label, 'answered', status);
  return andStop((context) => (page === null ? context.fail(failure) : page(context, failure)));
}

function compileReturn(words: Words, { phase }: ActionSite): Step {
  const { status, page, wantsErrorPage } = readAnswer(words, phase, 200);
  return andStop(
    wantsErrorPage ? (context) => context.respondWithPage(status) : (page ?? emptyPage(status)),
  );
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
  '[status CODE] [reason TEXT] [default-errorfiles] [content-type TYPE] [string TEXT|lf-string FORMAT] [hdr NAME FORMAT]...';

export const verdictActions: Action[] = [
  {
    names: ['allow', 'accept'],
    args: '',
    summary: 'Ends this rule set, and lets the stream go on.',
    phases: ANY_PHASE,
    compile: () => () => Outcome.Allow,
  },
  {
    names: ['deny'],
    args: ANSWER_ARGS,
    summary:
      'Refuses: a request with 403 by default, and a response with 502. `deny_status` is `status`.',
    phases: BEFORE_SENDING,
    compile: compileDeny,
  },
  {
    names: ['return'],
    args: ANSWER_ARGS,
    summary: 'Answers, with 200 by default.',
    phases: BEFORE_SENDING,
    compile: compileReturn,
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
    phases: ['connection', 'request', 'response'],
    compile: (_, { label }) =>
      andStop((context) => context.fail(new Failure('denied', label, 'answered', 0))),
  },
  {
    names: ['skip'],
    args: 'COUNT',
    summary: "Passes over that many of the rules that follow. It is Pillion's own.",
    phases: ANY_PHASE,
    compile(words) {
      const count = parseBounded(words.take('the count'), 1, 1_000_000);
      return () => -count;
    },
  },
  {
    names: ['auth'],
    args: '[realm TEXT]',
    summary: 'Answers 401, asking for Basic credentials.',
    phases: ['request'],
    compile(words, { label }) {
      const realm = words.accept('realm') ? words.take('the realm') : null;
      const failure = new Failure('denied', label, 'answered', 401);
      return andStop((context) => {
        const quoted = toFieldValue(realm ?? context.listener.name).replace(/["\\]/g, '\\$&');
        context.respond(
          headOf(401, ['www-authenticate', `Basic realm="${quoted}"`]),
          undefined,
          failure,
        );
      });
    },
  },
];
