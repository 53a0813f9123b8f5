// The responses that the proxy gives by itself.
import type { Failure } from '../http/failure.js';
import { ownHead, type ResponseHead } from '../http/message.js';
import type { HeadLimit } from '../model/generated/types.js';
import type { Page } from '../rules/context.js';
import type { Exchange } from './exchange.js';

export interface ReplyStyle {
  /** A gRPC call that fails within its response is reset, and not given a status in trailers. */
  readonly resetsCalls?: boolean;
  /** What it calls the limit on a request's head. */
  readonly headLimit?: HeadLimit;
  /** In place of the standard page. */
  pageFor(stream: Exchange, failure: Failure): [ResponseHead, Buffer];
  /** Has every response of the proxy's own before the filters do. It may edit the head, and gives the body. */
  adapt(stream: Exchange, head: ResponseHead, body: Buffer): Buffer;
}

/** Monitors match on these two pages of HAProxy's, so they are worded as it sends them. */
const KNOWN_TEXTS: Record<number, string | undefined> = {
  403: 'Request forbidden by administrative rules.',
  503: 'No server is available to handle this request.',
};

/** Undefined if none is configured, and null for one that sends nothing. */
export function pageFor({ cluster, settings }: Exchange, status: number): Page | null | undefined {
  const ofCluster = cluster?.settings.rules?.pages;
  return (ofCluster?.has(status) ? ofCluster : settings.rules?.pages)?.get(status);
}

/** It names the kind of failure, and nothing of the addresses or names behind the proxy. */
export function standardPage(
  { settings }: Exchange,
  status: number,
  cause: string,
): [ResponseHead, Buffer] {
  const html = settings.htmlErrors;
  const head = ownHead(status, [
    'content-type',
    html ? 'text/html' : 'text/plain',
    'cache-control',
    'no-cache',
  ]);
  const title = `${status} ${head.reason}`;
  const text = html
    ? `<html><body><h1>${title}</h1>\n${KNOWN_TEXTS[status] ?? cause}\n</body></html>`
    : `${title} (${cause})`;
  return [head, Buffer.from(`${text}\n`)];
}

export function sendFailure(stream: Exchange, failure: Failure, page: Page | undefined): void {
  try {
    if (page !== undefined) return page(stream, failure);
  } catch {
    // The page has grown past its limit, and the client is still owed an answer.
  }
  const styled = stream.replyStyle?.pageFor(stream, failure);
  stream.respond(...(styled ?? standardPage(stream, failure.status, failure.kind)));
}
