// The proxy's own pages in HTML. Monitors match on HAProxy's, so they are worded as it sends them.
import { ownHead, type ResponseHead } from '../http/message.js';

const LOGIN = 'You need a valid user and password to access this content.';

const TEXTS: Record<number, string | undefined> = {
  200: 'Service ready.',
  400: 'Your browser sent an invalid request.',
  401: LOGIN,
  403: 'Request forbidden by administrative rules.',
  404: 'The resource could not be found.',
  405: 'A request was made of a resource using a request method not supported by that resource.',
  407: LOGIN,
  408: "Your browser didn't send a complete request in time.",
  410: 'The resource is no longer available and will not be available again.',
  413: 'The request entity exceeds the maximum allowed.',
  414: 'The URI provided was too long for the server to process.',
  421: 'Request sent to a non-authoritative server.',
  422: 'The server cannot process the contained instructions.',
  425: 'Your browser sent early data.',
  429: 'You have sent too many requests in a given amount of time.',
  431: 'Request Header Fields Too Large.',
  500: 'An internal server error occurred.',
  501: 'The server does not support the functionality required to fulfill the request.',
  502: 'The server returned an invalid or incomplete response.',
  503: 'No server is available to handle this request.',
  504: "The server didn't respond in time.",
};

const REASONS: Record<number, string | undefined> = {
  400: 'Bad request',
  407: 'Unauthorized',
  408: 'Request Time-out',
  413: 'Payload Too Large',
  422: 'Unprocessable Content',
  504: 'Gateway Time-out',
};

export function hasHtmlPage(status: number): boolean {
  return TEXTS[status] !== undefined;
}

export function htmlPage(status: number, cause: string): [ResponseHead, Buffer] {
  const head = ownHead(status, ['cache-control', 'no-cache', 'content-type', 'text/html']);
  head.reason = REASONS[status] ?? head.reason;
  if (status === 400 || status === 408) head.headers.add('connection', 'close');
  const title = `<h1>${status} ${head.reason}</h1>`;
  const body = Buffer.from(`<html><body>${title}\n${TEXTS[status] ?? cause}\n</body></html>\n`);
  head.headers.fields.unshift('content-length', String(body.length));
  return [head, body];
}
