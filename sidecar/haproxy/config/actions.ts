// What HAProxy asks of an action beyond the rule language: where it may stand, and what a reply may have.
import { Words } from '../../rules/keyword.js';
import type { ProxySite, RuleList } from './proxy.js';

const TCP_REQUEST = /^tcpRequest/;
const BEFORE_SENDING = /^(tcp|httpRequest|httpResponse)/;

/** The rule language takes these in more rule sets than HAProxy does. */
const PLACES: readonly [action: RegExp, lists: RegExp][] = [
  [/^accept$/, /^tcp/],
  [/^allow$/, /^http/],
  [/^close$/, /^tcpResponseContent$/],
  [/^reject$/, /^(tcp|httpRequest)/],
  [/^(add|del)-acl\(/, BEFORE_SENDING],
  [/^set-(fc-)?(mark|tos)$/, BEFORE_SENDING],
  [/^set-log-level$/, /Content$|^http/],
  [/^switch-mode$/, TCP_REQUEST],
];

/** The statuses that have a page of their own. */
const PAGES = [
  200, 400, 401, 403, 404, 405, 407, 408, 410, 413, 414, 421, 422, 425, 429, 431, 500, 501, 502,
  503, 504,
];
const BODIES = ['string', 'lf-string', 'file', 'lf-file'];
const WHOLE_PAGES = ['errorfile', 'errorfiles', 'default-errorfiles'];

function checkSide([action, what]: readonly string[], { proxy: { kind } }: ProxySite): void {
  const needsBackend =
    action === 'set-retries' || (action === 'set-timeout' && !['client', 'tarpit'].includes(what));
  if (needsBackend && kind === 'frontend') throw new Error('this rule needs a backend');
  if (action === 'set-timeout' && what === 'client' && kind === 'backend')
    throw new Error('this rule needs a frontend');
}

export function checkAction(list: RuleList, words: readonly string[], site: ProxySite): void {
  if (list === 'acls') return;
  const [action = '', , third] = words;
  if (PLACES.some(([name, lists]) => name.test(action) && !lists.test(list)))
    throw new Error(`"${action}" cannot be used in these rules`);
  if (action === 'capture' && third === 'len' && list.includes('Response'))
    throw new Error('a response is captured by "id", in a slot of "declare capture"');
  checkSide(words, site);
}

function takeOptions(words: Words): string[][] {
  const options: string[][] = [];
  while (!words.atCondition) {
    const name = words.take('an option');
    const count = { hdr: 2, 'default-errorfiles': 0 }[name] ?? 1;
    options.push([
      name,
      ...Array.from({ length: count }, () => words.take(`the value of "${name}"`)),
    ]);
  }
  return options;
}

/** Takes the options of a `return`, `deny` or `tarpit`, and gives them as the rule language means them. */
export function replyOptions(action: string, words: Words, site: ProxySite): Words {
  const options = takeOptions(words);
  const named = (...names: string[]): string[][] =>
    options.filter(([name]) => names.includes(name));
  const [content, ...further] = named(...BODIES, ...WHOLE_PAGES);
  if (further.length > 0) throw new Error(`"${further[0][0]}" cannot follow "${content[0]}"`);
  const status = Number(named('status', 'deny_status').at(-1)?.[1] ?? 200);
  const impliesPage = action !== 'return' && options.every(([name]) => name === 'deny_status');
  if ((impliesPage || content?.[0] === 'default-errorfiles') && !PAGES.includes(status))
    throw new Error(`the status ${status} has no page; give "status" and a body`);
  if (content?.[0].endsWith('string')) {
    if (named('content-type').length === 0) throw new Error('a body needs a "content-type"');
    if (status === 204 || status === 304) throw new Error(`a ${status} can have no body`);
  }
  const kept = options.filter(([name, field]) => name !== 'hdr' || !/^content-type$/i.test(field));
  if (kept.length < options.length)
    site.whole.notices.push(`${site.place}  "hdr content-type" has no effect; use "content-type"`);
  // Only `deny_status` stands for the error page, so `status` alone needs an empty body.
  if (action !== 'return' && !impliesPage && content === undefined) kept.push(['string', '']);
  return new Words(kept.flat());
}
