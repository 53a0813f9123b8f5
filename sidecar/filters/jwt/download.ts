// Gets the text of a key set, straight from its host or through a cluster, in bounded time and size.
import http from 'node:http';
import https from 'node:https';
import { Failure } from '../../http/failure.js';
import { Headers } from '../../http/headers.js';
import { RequestHead } from '../../http/message.js';
import { MAX_KEYS_BYTES } from '../../rules/converters/key-file.js';
import type { Stream } from '../../stream/stream.js';
import { Caller } from '../call.js';

export type Downloaded = { status: number; retryAfter?: string; text: string } | Failure;

/** Calls `done` once. Returns what gives it up, without that call. */
export type Download = (stream: Stream, done: (result: Downloaded) => void) => () => void;

export function throughCluster(url: URL, cluster: string, timeout: number): Download {
  const caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_KEYS_BYTES });
  return (stream, done) => {
    const headers = new Headers(['host', url.host, 'accept', 'application/json']);
    const request = new RequestHead('GET', url.pathname + url.search, '1.1', headers);
    const call = caller.send(stream, request, Buffer.alloc(0), (reply) => {
      if (reply instanceof Failure) return done(reply);
      const { head, body } = reply;
      done({ status: head.status, retryAfter: head.headers.get('retry-after'), text: `${body}` });
    });
    return () => call?.cancel();
  };
}

export function directly(url: URL, timeout: number): Download {
  const client = url.protocol === 'https:' ? https : http;
  return ({ clock }, done) => {
    let over = false;
    const stop = (): void => {
      over = true;
      timer.cancel();
      request.destroy();
    };
    const finish = (result: Downloaded): void => {
      if (over) return;
      stop();
      clock.tick();
      done(result);
    };
    const onError = ({ code }: NodeJS.ErrnoException): void =>
      finish(new Failure('connect_failed', code ?? 'no reply'));
    const timer = clock.after(timeout, () =>
      finish(new Failure('deadline_exceeded', 'no reply in time')),
    );
    const request = client.get(url, { agent: false, headers: { accept: 'application/json' } });
    request.on('error', onError).on('response', (response) => {
      const { statusCode: status = 0, headers } = response;
      const chunks: Buffer[] = [];
      let size = 0;
      response.on('error', onError).on('data', (chunk: Buffer) => {
        if ((size += chunk.length) <= MAX_KEYS_BYTES) chunks.push(chunk);
        else finish(new Failure('bad_response', 'the reply is too large'));
      });
      response.on('end', () =>
        finish({ status, retryAfter: headers['retry-after'], text: `${Buffer.concat(chunks)}` }),
      );
    });
    return stop;
  };
}
