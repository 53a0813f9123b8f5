// The responses that the proxy gives by itself.
import type { Failure } from '../http/failure.js';
import { ownHead, type ResponseHead } from '../http/message.js';
import type { HeadLimit } from '../model/generated/types.js';
import type { Page } from '../rules/context.js';
import type { Exchange } from './exchange.js';
import { htmlPage } from './html-pages.js';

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
  if (settings.htmlErrors) return htmlPage(status, cause);
  const head = ownHead(status, ['content-type', 'text/plain', 'cache-control', 'no-cache']);
  return [head, Buffer.from(`${status} ${head.reason} (${cause})\n`)];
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
