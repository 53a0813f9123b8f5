// Actions that change the request line, the status, the client's address and variables.
import { isToken } from '../../http/headers.js';
import { type RequestHead } from '../../http/message.js';
import { ipEndpoint, type Endpoint } from '../../net/address.js';
import { Outcome, type RuleContext, type Step } from '../context.js';
import { percentEncode } from '../converters/encoding.js';
import type { Action, ActionSite, Read, Words } from '../keyword.js';
import { reasonOf } from '../reasons.js';
import { compileRegex } from '../regex/index.js';
import { parseBounded, toInt, toIp, type Sample } from '../sample.js';
import { unsetVariable, writeVariable } from '../variables.js';
import { ANY_PHASE, bounded, fieldValueOf } from './headers.js';

export function andGoOn(effect: (context: RuleContext) => void): Step {
  return (context) => {
    effect(context);
    return Outcome.Next;
  };
}

export function takeExpression(words: Words, site: ActionSite): Read {
  return site.expression(words.take('the expression'));
}

/** Where each part lies in the request target. */
const PARTS = {
  path: (request: RequestHead) => [request.pathStart, request.pathStart + request.path.length],
  pathq: (request: RequestHead) => [request.pathStart, request.target.length],
  uri: (request: RequestHead) => [0, request.target.length],
};

/** What cannot stand in a target is percent-encoded, and Host follows an absolute one. */
export function setTarget(request: RequestHead, text: string): void {
  if (request.method === 'CONNECT') return;
  const target = bounded(text).replace(
    request.target.includes('#') ? /[^!-~]/g : /[^!"$-~]/g,
    percentEncode,
  );
  const authority = /^[a-z][a-z\d+.-]*:\/\/(?:[^/?@]*@)?([^/?]+)/i.exec(target)?.[1];
  if (authority === undefined && target !== '*' && !target.startsWith('/')) {
    throw new Error('a rule made a request target that is neither a path nor an absolute URI');
  }
  if (authority !== undefined && authority !== request.authority)
    request.headers.set('host', authority);
  request.target = target;
}

function onRequest(
  name: string,
  args: string,
  summary: string,
  compile: (words: Words, site: ActionSite) => (request: RequestHead, context: RuleContext) => void,
): Action {
  return {
    names: [name],
    args,
    summary,
    phases: ['request'],
    compile(words, site) {
      const edit = compile(words, site);
      return andGoOn((context) => edit(context.request as RequestHead, context));
    },
  };
}

function targetActions(part: keyof typeof PARTS): Action[] {
  const what = { path: 'path', pathq: 'path and query', uri: 'whole target' }[part];
  const build = (verb: string, usage: string, summary: string): Action =>
    onRequest(`${verb}-${part}`, usage, summary, (words, site) => {
      const regex =
        verb === 'replace'
          ? compileRegex(words.take('the regular expression'), false, site.asHaproxy)
          : null;
      const format = site.format(words.take('the format'), 'head');
      return (request, context) => {
        const { target } = request;
        if (target === '*' && regex !== null && part !== 'uri') return;
        const [start, end] = PARTS[part](request);
        const text =
          regex === null
            ? format(context)
            : regex.rewrite(
                part === 'uri' ? request.uri : target.slice(start, end),
                format(context),
              );
        if (text === undefined) return;
        if (part === 'uri') request.impliesUri = false;
        // After an authority, anything but a slash would make the path a part of the host.
        const slash = part === 'uri' || text.startsWith('/') ? '' : '/';
        setTarget(
          request,
          (target === '*' ? '' : target.slice(0, start)) + slash + text + target.slice(end),
        );
      };
    });
  return [
    build('set', 'FORMAT', `Sets the ${what}.`),
    build('replace', 'REGEX FORMAT', `Rewrites the ${what} if it matches.`),
  ];
}

function variableSetter(
  name: string,
  args: string,
  takeValue: (words: Words, site: ActionSite) => Read,
): Action {
  return {
    names: [name],
    args: `(NAME[,CONDITION...]) ${args}`,
    summary: 'Sets a variable, if there is a sample and the conditions hold.',
    phases: ['process', ...ANY_PHASE],
    compile(words, site) {
      if (site.phase === 'process' && !site.args[0]?.startsWith('proc.'))
        throw new Error('only the scope "proc" exists here');
      const write = writeVariable(site.args, site.asHaproxy);
      const read = takeValue(words, site);
      return (context) => {
        const sample = read(context);
        if (sample !== undefined) write(context, sample);
        return Outcome.Next;
      };
    },
  };
}

function addressSetters(name: string, key: 'source' | 'destination'): Action[] {
  const setter = (
    suffix: string,
    what: string,
    change: (old: Endpoint, sample: Sample) => Endpoint,
  ): Action => ({
    names: [name + suffix],
    args: 'EXPRESSION',
    summary: `Sets the ${key} ${what}: for the connection in connection rules, and else for this stream alone.`,
    phases: ['connection', 'content', 'request'],
    compile(words, site) {
      const read = takeExpression(words, site);
      return andGoOn((context) => {
        const sample = read(context);
        if (sample !== undefined) context[key] = change(context[key], sample);
      });
    },
  });
  return [
    setter('', 'address', (old, sample) => {
      const address = toIp(sample);
      return address === undefined ? old : ipEndpoint(address.toString(), old.port);
    }),
    setter('-port', 'port', (old, sample) =>
      ipEndpoint(
        old.family === 'unix' ? '0.0.0.0' : old.host,
        Number(BigInt(toInt(sample) ?? old.port) & 0xffffn),
      ),
    ),
  ];
}

export const rewriteActions: Action[] = [
  ...(['path', 'pathq', 'uri'] as const).flatMap(targetActions),
  onRequest('set-query', 'FORMAT', 'Sets what follows the question mark.', (words, site) => {
    const format = site.format(words.take('the format'), 'head');
    return (request, context) => {
      const query = format(context);
      const marked = query !== '' || request.query !== undefined;
      if (marked && request.target !== '*')
        setTarget(request, `${request.target.split('?', 1)[0]}?${query}`);
    };
  }),
  onRequest(
    'set-method',
    'FORMAT',
    'Sets the method, other than to or from CONNECT.',
    (words, site) => {
      const format = site.format(words.take('the format'));
      return (request, context) => {
        const method = format(context);
        if (!isToken(method) || [method, request.method].includes('CONNECT'))
          throw new Error('a rule cannot set that method');
        request.method = method;
      };
    },
  ),
  {
    names: ['set-status'],
    args: 'CODE [reason TEXT]',
    summary: 'Sets the status, with its standard reason by default. A tunnel keeps its own.',
    phases: ['response', 'after-response'],
    compile(words, { asHaproxy }) {
      const status = parseBounded(words.take('the status'), 200, 999);
      const reason = words.accept('reason')
        ? fieldValueOf(words.take('the reason'))
        : reasonOf(status, asHaproxy);
      return andGoOn(({ response }) => {
        if (response?.tunnel === false) Object.assign(response, { status, reason });
      });
    },
  },
  ...addressSetters('set-src', 'source'),
  ...addressSetters('set-dst', 'destination'),
  variableSetter('set-var', 'EXPRESSION', takeExpression),
  variableSetter('set-var-fmt', 'FORMAT', (words, site) => site.format(words.take('the format'))),
  {
    names: ['unset-var'],
    args: '(NAME)',
    summary: 'Removes a variable.',
    phases: ANY_PHASE,
    compile: (_, { args }) => andGoOn(unsetVariable(args[0])),
  },
];
