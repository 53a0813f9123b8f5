// Actions that end a rule set: by letting the stream pass, answering it, or cutting it off.
import { lookUp } from '../../base/suggest.js';
import { Failure, type FailureKind } from '../../http/failure.js';
import { ownHead, type RequestHead } from '../../http/message.js';
import { Outcome, type Page, type Phase, type RuleContext, type Step } from '../context.js';
import { logsInToProxy } from '../fetches/auth.js';
import type { Format } from '../format.js';
import type { Action, ActionSite, Words } from '../keyword.js';
import { reasonOf } from '../reasons.js';
import { parseBounded } from '../sample.js';
import { keepWaiting } from './waits.js';
import { SocketOptions } from '../../net/socket-options.js';
import { ANY_PHASE, bounded, fieldValueOf, framesMessage, takeFieldName } from './headers.js';

const BEFORE_SENDING: readonly Phase[] = ['request', 'response'];
const CLOSING = ANY_PHASE.filter((phase) => phase !== 'after-response');
const REDIRECT_CODES = ['301', '302', '303', '307', '308'];

function andStop(effect: (context: RuleContext) => void): Step {
  return (context) => {
    effect(context);
    return Outcome.Stop;
  };
}

/** Reads options in any order, up to the rule's condition. */
function readOptions(words: Words, options: Record<string, () => unknown>): void {
  while (!words.atCondition) lookUp(options, words.take('an option'), 'option')();
}

interface Answer {
  readonly status: number;
  /** Null if the options gave nothing but the status. */
  readonly page: Page | null;
  readonly wantsErrorPage: boolean;
}

function takeField(words: Words, site: ActionSite): [name: string, value: Format][] {
  const given = words.rest()[0]?.toLowerCase();
  const isIgnored = site.asHaproxy === true && framesMessage(given);
  const name = isIgnored ? words.take('the header name') : takeFieldName(words);
  const value = site.format(words.take('the format'), 'head');
  if (isIgnored) site.warn?.(`a reply sets "${given}" by itself`);
  return isIgnored ? [] : [[name, value]];
}

function readAnswer(words: Words, site: ActionSite, defaultStatus: number): Answer {
  const fields: [name: string, value: Format][] = [];
  const reply: {
    status: number;
    reason?: string;
    body?: Format;
    isEmpty?: boolean;
    type?: string;
    standard?: true;
    legacy?: true;
    closes?: true;
  } = {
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
    reason: () => (reply.reason = fieldValueOf(words.take('the reason'))),
    'default-errorfiles': () => (reply.standard = true),
    'http-1.0': () => (reply.legacy = true),
    close: () => (reply.closes = true),
    'content-type': () => {
      const type = words.take('the content type');
      if (site.asHaproxy) reply.type = fieldValueOf(type);
      else fields.push(['content-type', literal(type)]);
    },
    string: () => {
      const text = words.take('the text');
      reply.body = literal(text);
      reply.isEmpty = text === '';
    },
    'lf-string': () => (reply.body = site.format(words.take('the format'))),
    hdr: () => fields.push(...takeField(words, site)),
  });
  const { status, reason, body, standard = false } = reply;
  const page: Page = (context, failure) => {
    const head = ownHead(
      status,
      fields.flatMap(([name, value]) => [name, fieldValueOf(value(context))]),
    );
    head.headers.removeIf((_, value) => value === '');
    head.reason = reason ?? reasonOf(status, site.asHaproxy);
    if (reply.legacy) head.version = '1.0';
    if (reply.closes) head.headers.add('connection', 'close');
    const payload = Buffer.from(bounded(body?.(context) ?? ''), 'latin1');
    // HAProxy puts these two last, and gives no type to a reply that has no body.
    if (reply.type && body !== undefined && !reply.isEmpty) {
      head.headers.add('content-length', String(payload.length));
      head.headers.add('content-type', reply.type);
    }
    context.respond(head, payload, failure);
  };
  const bare = fields.length === 0 && (body ?? reason ?? reply.type) === undefined;
  return { status, page: bare || standard ? null : page, wantsErrorPage: standard };
}

function emptyPage(status: number, { asHaproxy }: ActionSite): Page {
  const reason = reasonOf(status, asHaproxy);
  return (context, failure) =>
    context.respond(Object.assign(ownHead(status), { reason }), undefined, failure);
}

/** An error page, from the arguments of a `return`. */
export function compilePage(words: Words, site: ActionSite, defaultStatus: number): Page {
  const { status, page, wantsErrorPage } = readAnswer(words, site, defaultStatus);
  if (wantsErrorPage || words.rest().length > 0)
    throw new Error('an error page takes neither a condition nor "default-errorfiles"');
  return page ?? emptyPage(status, site);
}

function compileDeny(words: Words, site: ActionSite, usual: number, kind: FailureKind): Step {
  const { status, page } = readAnswer(words, site, usual);
  const failure = new Failure(kind, site.label, 'answered', status);
  return andStop((context) => (page === null ? context.fail(failure) : page(context, failure)));
}

function compileReturn(words: Words, site: ActionSite): Step {
  const { status, page, wantsErrorPage } = readAnswer(words, site, 200);
  return andStop(
    wantsErrorPage
      ? (context) => context.respondWithPage(status)
      : (page ?? emptyPage(status, site)),
  );
}

function compileRedirect(words: Words, site: ActionSite): Step {
  const kinds = site.phase === 'request' ? ['location', 'prefix', 'scheme'] : ['location'];
  const targets: [kind: string, format: Format][] = [];
  const options = {
    code: '302',
    dropQuery: false,
    appendSlash: false,
    ignoreEmpty: false,
    keepQuery: false,
  };
  const cookies: Format[] = [];
  const withPath = (cookie: string): string =>
    `${site.asHaproxy ? cookie : cookie.replace(/;$/, '')}; path=/;`;
  const addCookie = (text: string): unknown => cookies.push(() => text);
  readOptions(words, {
    ...Object.fromEntries(
      kinds.map((one) => [
        one,
        () => targets.push([one, site.format(words.take('the format'), 'head')]),
      ]),
    ),
    code: () => (options.code = words.take('the code')),
    'drop-query': () => (options.dropQuery = true),
    'keep-query': () => (options.keepQuery = true),
    'set-cookie': () => addCookie(withPath(words.take('the cookie'))),
    'set-cookie-fmt': () => {
      const cookie = site.format(words.take('the format'), 'head');
      cookies.push((context) =>
        !site.asHaproxy && cookie(context).includes(';')
          ? cookie(context)
          : withPath(cookie(context)),
      );
    },
    'clear-cookie': () => addCookie(`${withPath(words.take('the cookie'))} Max-Age=0;`),
    'append-slash': () => (options.appendSlash = true),
    'ignore-empty': () => (options.ignoreEmpty = true),
  });
  if (site.asHaproxy) {
    // There the last one counts.
    targets.splice(0, targets.length - 1);
    cookies.splice(0, cookies.length - 1);
  }
  if (targets.length !== 1) throw new Error(`give one of ${kinds.join(', ')}`);
  const [[kind, format]] = targets;
  if (!REDIRECT_CODES.includes(options.code))
    throw new Error(`the code must be one of ${REDIRECT_CODES.join(', ')}`);
  const caching = ['301', '308'].includes(options.code) ? [] : ['cache-control', 'no-cache'];

  const locate = (given: string, { authority, path, query }: RequestHead): string => {
    if (kind === 'location') {
      return options.keepQuery && query
        ? `${given}${given.includes('?') ? '&' : '?'}${query}`
        : given;
    }
    const front = kind === 'scheme' ? `${given}://${authority}` : given === '/' ? '' : given;
    const rest = (path || '/') + (query === undefined || options.dropQuery ? '' : `?${query}`);
    return front + rest + (options.appendSlash && !rest.endsWith('/') ? '/' : '');
  };
  return (context) => {
    const location = locate(format(context), context.request as RequestHead);
    if (location === '' && options.ignoreEmpty) return Outcome.Next;
    const set = cookies.flatMap((cookie) => ['set-cookie', fieldValueOf(cookie(context))]);
    context.respond(
      ownHead(Number(options.code), [
        'content-length',
        '0',
        'location',
        fieldValueOf(location),
        ...caching,
        ...set,
      ]),
    );
    return Outcome.Stop;
  };
}

const ANSWER_ARGS =
  '[status CODE] [reason TEXT] [default-errorfiles] [content-type TYPE] [string TEXT|lf-string FORMAT] [hdr NAME FORMAT]... [http-1.0] [close]';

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
    compile: (words, site) =>
      compileDeny(words, site, site.phase === 'request' ? 403 : 502, 'denied'),
  },
  {
    names: ['tarpit'],
    args: ANSWER_ARGS,
    summary: 'Holds the request for the tarpit timeout, and then refuses it, with 500 by default.',
    phases: ['request'],
    compile(words, site) {
      const deny = compileDeny(words, site, 500, 'tarpitted');
      return (context) =>
        keepWaiting(context, context.timeout('tarpit') ?? 0) ? Outcome.Wait : deny(context);
    },
  },
  {
    names: ['silent-drop'],
    args: '[rst-ttl HOPS]',
    summary: 'Forgets the connection without telling the client. It needs the native addon.',
    phases: CLOSING,
    compile(words, { label }) {
      const hops = words.accept('rst-ttl') ? parseBounded(words.take('the hops'), 1, 255) : null;
      const options = new SocketOptions('silent-drop');
      return andStop((context) => {
        const { socket } = context.session;
        // Repair mode sends nothing, but needs CAP_NET_ADMIN. A reset that dies on its way is next best.
        if (hops !== null || !options.set(socket, 'tcpRepair', 1)) {
          options.set(socket, socket.remote.family === 'ipv6' ? 'hopLimit' : 'ttl', hops ?? 1);
        }
        socket.reset();
        context.fail(new Failure('denied', label, 'answered', 0));
      });
    },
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
    args: 'location|prefix|scheme FORMAT [code CODE] [drop-query] [keep-query] [append-slash] [ignore-empty] [set-cookie|set-cookie-fmt|clear-cookie COOKIE]',
    summary: 'Redirects, with 302 by default.',
    phases: BEFORE_SENDING,
    compile: compileRedirect,
  },
  {
    names: ['close'],
    args: '',
    summary:
      "In a TCP session's response rules it closes the server's connection, and the client gets what has come. Elsewhere it is `reject`.",
    phases: CLOSING,
    compile:
      (_, { label, origin }) =>
      (context) => {
        if (origin === 'tcp-res-cont' && context.mode === 'tcp' && context.closeServer) {
          context.closeServer();
          return Outcome.Allow;
        }
        context.fail(new Failure('denied', label, 'answered', 0));
        return Outcome.Stop;
      },
  },
  {
    names: ['reject'],
    args: '',
    summary: 'Closes the connection with no answer.',
    phases: CLOSING,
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
    compile(words, { label, owner, asHaproxy }) {
      const realm = words.accept('realm') ? words.take('the realm') : null;
      return andStop((context) => {
        const quoted = fieldValueOf(
          realm ?? (asHaproxy ? owner : undefined) ?? context.listener.name,
        ).replace(/["\\]/g, '\\$&');
        context.state.challenge = `Basic realm="${quoted}"`;
        const status = logsInToProxy(context) ? 407 : 401;
        // HAProxy logs a challenge as an answer of its own, and not as a denial.
        if (asHaproxy) context.respondWithPage(status);
        else context.fail(new Failure('denied', label, 'answered', status));
      });
    },
  },
];
