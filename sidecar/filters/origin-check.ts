// Refuses a request that changes something if another site's page has sent it.
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead } from '../http/message.js';
import type { OriginCheck } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Verdict, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { anyMatch } from './fields.js';
import type { FilterKind } from './kind.js';
import { refuseWithText } from './refusal.js';

const CHANGING = ['POST', 'PUT', 'PATCH', 'DELETE'];
const HAS_USER = /^[a-z]+:\/\/[^/?#]*@/i;
const URL_FORM = /^[a-z]+:\/\/([\w.-]+(?::\d+)?|\[[\da-f:.]+\](?::\d+)?)(?:[/?]\S*)?$/i;

/** The host and port that the request says it comes from, or ''. What is no URL stands for itself. */
function sourceOf(headers: Headers): string {
  const origin = headers.getAll('origin').join(',');
  // Any site can have a browser send "null".
  if (origin === 'null') return '';
  const given = origin || headers.getAll('referer').join(',');
  // No browser sends a user's name, which could pass for a host.
  return HAS_USER.test(given) ? '' : (URL_FORM.exec(given)?.[1] ?? given);
}

export const create: FilterKind<OriginCheck> = ({ origins, percent = 100 }, { name }) => {
  if (!(percent >= 0 && percent <= 100)) throw new FieldError(['percent'], 'must be from 0 to 100');
  const isListed = anyMatch(['origins'], origins);
  const events = { allowed: 0, denied: 0 };
  const failure = new Failure('denied', `by filter ${name}: it comes from another origin`);
  const hooks: FilterHooks = {
    onRequest(stream: Stream) {
      const { method, headers, authority } = stream.request as RequestHead;
      if (!CHANGING.includes(method) || 100 * Math.random() >= percent) return Verdict.Continue;
      const source = sourceOf(headers);
      const allowed = source !== '' && (source === authority || isListed(source));
      if (!stream.dry) events[allowed ? 'allowed' : 'denied']++;
      if (!allowed) refuseWithText(stream, failure, 'Invalid origin');
      return Verdict.Continue;
    },
  };
  return { name, events, explains: true, attach: ({ request }) => request && hooks };
};
