// Actions that edit the header fields which a sample lists, in the form that `req.hdrs_bin` gives.
import { loadPart } from '../../base/load.js';
import { isToken, type Headers } from '../../http/headers.js';
import { inAnySpelling, withDashes } from '../../http/spellings.js';
import { Outcome, type RuleContext } from '../context.js';
import { directionOf, type Action, type Words } from '../keyword.js';
import { lookalikesOf } from '../lookalikes.js';
import { compileMatcher } from '../patterns/methods.js';
import { lowerAscii, toBytes } from '../sample.js';
import { fieldValueOf, framesMessage, HTTP_PHASES, RewriteError } from './headers.js';

const MAX_FIELDS = 1024;

type Entry = readonly [name: string, value: string];

/** An empty name ends the list. */
function unpack(bytes: Buffer, withValues: boolean): Entry[] {
  const reader = new (loadPart(() => import('../../tables/peers/wire.js')).Reader)(bytes);
  const entries: Entry[] = [];
  try {
    for (let name = reader.counted(); name !== ''; name = reader.counted())
      entries.push([name, withValues ? reader.counted() : '']);
  } catch (error) {
    throw new RewriteError('a list of header fields is cut short', { cause: error });
  }
  if (entries.length > MAX_FIELDS) throw new RewriteError(`more than ${MAX_FIELDS} fields`);
  if (!entries.every(([name]) => isToken(name))) throw new RewriteError('a bad header name');
  return entries;
}

type Edit = (headers: Headers, entry: Entry, context: RuleContext) => void;

function packed(
  verb: string,
  option: string,
  summary: string,
  compile: (words: Words) => Edit,
): Action {
  return {
    names: [`${verb}-headers-bin`],
    args: `EXPRESSION [${option}]`,
    summary,
    phases: HTTP_PHASES,
    compile(words, site) {
      const read = site.expression(words.take('the expression'));
      const edit = compile(words);
      const direction = directionOf(site.phase);
      return (context) => {
        const sample = read(context);
        const message = context[direction];
        if (sample === undefined || message === null) return Outcome.Next;
        for (const entry of unpack(toBytes(sample), verb !== 'del'))
          edit(message.headers, entry, context);
        return Outcome.Next;
      };
    },
  };
}

function writer(verb: 'add' | 'set'): Action {
  const summary = `Does \`${verb}-header\` for each field of a list like \`req.hdrs_bin\`.`;
  return packed(verb, 'prefix TEXT', summary, (words) => {
    const prefix = words.accept('prefix') ? words.take('the prefix') : '';
    return (headers, [given, value], context) => {
      const name = lowerAscii(given);
      if (!given.startsWith(prefix) || framesMessage(name)) return;
      headers[verb](name, fieldValueOf(value));
      if (headers !== context.request?.headers) return;
      lookalikesOf(context)?.keep(name);
      if (verb === 'set') lookalikesOf(context)?.dropLater(inAnySpelling(name));
    };
  });
}

export const packedHeaderActions: Action[] = [
  writer('add'),
  writer('set'),
  packed(
    'del',
    '-m str|beg|end|sub',
    'Does `del-header` for each name of a list, in which each comes after its length.',
    (words) => {
      const method = words.accept('-m') ? words.take('the match method') : 'str';
      if (!['str', 'beg', 'end', 'sub'].includes(method))
        throw new Error(`del-headers-bin cannot match by "${method}"`);
      return (headers, [pattern], context) => {
        const matches = compileMatcher(method, [pattern], true);
        headers.removeIf(matches);
        if (headers === context.request?.headers)
          lookalikesOf(context)?.dropLater((name) => matches(withDashes(name)));
      };
    },
  ),
];
