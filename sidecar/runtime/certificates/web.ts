// Requests to authorities and responders, bounded in time, size and number.
import http from 'node:http';
import https from 'node:https';
import type { Clock } from '../../base/clock.js';

const MAX_SOCKETS_PER_HOST = 8;
const MAX_REPLY_BYTES = 1024 * 1024;

export interface WebRequest {
  readonly method: string;
  readonly contentType: string;
  readonly body?: Buffer | string;
  readonly ca?: string;
  readonly timeout: number;
  readonly signal: AbortSignal;
}

export interface WebReply {
  readonly status: number;
  readonly headers: http.IncomingHttpHeaders;
  readonly body: Buffer;
}

/** What a peer has said, made fit for one line of a log. */
export function oneLine(text: string): string {
  return text.replace(/\p{Cc}+/gu, ' ').slice(0, 500);
}

export class Web {
  private readonly plain = new http.Agent({ maxSockets: MAX_SOCKETS_PER_HOST });
  private readonly secure = new https.Agent({ maxSockets: MAX_SOCKETS_PER_HOST });

  constructor(private readonly clock: Clock) {}

  send(
    url: URL,
    { method, contentType, body, ca, timeout, signal }: WebRequest,
  ): Promise<WebReply> {
    const [client, agent] = url.protocol === 'https:' ? [https, this.secure] : [http, this.plain];
    const headers = { 'content-type': contentType, 'user-agent': 'pillion' };
    return new Promise((resolve, reject) => {
      const request = client.request(url, { method, headers, agent, ca, signal });
      const fail = (reason: string): void => {
        timer.cancel();
        request.destroy();
        reject(new Error(`${url.origin}: ${reason}`));
      };
      const onError = ({ message, code }: NodeJS.ErrnoException): void =>
        fail(message || `${code}`);
      this.clock.tick();
      const timer = this.clock.after(timeout, () => fail(`no answer in ${timeout} ms`));
      request.on('error', onError).on('response', (response) => {
        const chunks: Buffer[] = [];
        let size = 0;
        response.on('error', onError).on('data', (chunk: Buffer) => {
          if ((size += chunk.length) <= MAX_REPLY_BYTES) chunks.push(chunk);
          else fail(`the reply is longer than ${MAX_REPLY_BYTES} bytes`);
        });
        response.on('end', () => {
          timer.cancel();
          const status = response.statusCode ?? 0;
          resolve({ status, headers: response.headers, body: Buffer.concat(chunks) });
        });
      });
      request.end(body);
    });
  }
}
