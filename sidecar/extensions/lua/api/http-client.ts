// `core.httpclient()`: a script's own HTTP requests, each on a connection of its own.
import { lookup } from 'node:dns';
import http from 'node:http';
import https from 'node:https';
import type { LookupFunction } from 'node:net';
import type { Timer } from '../../../base/clock.js';
import { isHopByHop } from '../../../http/headers.js';
import { reasonFor } from '../../../http/message.js';
import type { LuaHttpClient } from '../../../model/generated/types.js';
import type { Args } from '../vm/args.js';
import { decode, type LuaClass, type Outcome, type Table, type Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { MAX_READ_BYTES } from './inbox.js';
import { fieldsIn, headerTable } from './reply.js';
import { targetOf } from './socket.js';

const DEFAULT_TIMEOUT = 60_000;

/** As in HAProxy, a request that fails seems to have been answered by a proxy. */
function failure(status: number): Value {
  return { status, reason: reasonFor(status), headers: {}, body: '' };
}

function lookupFor({ noLookups, preferredIpVersion }: LuaHttpClient): LookupFunction {
  const rank = ({ family }: { family: number }): number => Number(family !== preferredIpVersion);
  return (name, options, answer) => {
    if (noLookups) return process.nextTick(answer, new Error('names are not looked up'));
    lookup(name, { ...options, all: true }, (error, found) => {
      if (error !== null) return answer(error, []);
      const sorted = found.toSorted((one, other) => rank(one) - rank(other));
      if (options.all) answer(null, sorted);
      else answer(null, sorted[0].address, sorted[0].family);
    });
  };
}

function open(script: Script, method: string, given: Table): http.ClientRequest {
  const text = decode(String(given.get('url') ?? ''));
  const url = URL.canParse(text) ? new URL(text) : null;
  if (url === null || !/^https?:$/.test(url.protocol))
    throw new Error('it needs a url that starts with http:// or https://');
  const headers: Record<string, string[]> = Object.create(null);
  for (const [name, value] of fieldsIn(given.get('headers')))
    if (!isHopByHop(name.toLowerCase())) (headers[name.toLowerCase()] ??= []).push(value);
  const { host = [url.host], ...others } = headers;
  delete others['content-length'];
  const { trustAnyServer } = script.httpClient;
  const options: https.RequestOptions = {
    method,
    agent: false,
    lookup: lookupFor(script.httpClient),
    ca: script.authorities,
    rejectUnauthorized: trustAnyServer !== true,
    headers: { host: host[0], accept: '*/*', 'user-agent': 'Pillion', ...others },
  };
  if (given.has('dst')) {
    const usual = Number(url.port) || (url.protocol === 'http:' ? 80 : 443);
    const target = targetOf(script, String(given.get('dst')), usual);
    if ('path' in target) options.socketPath = target.path;
    else Object.assign(options, { hostname: target.host, port: target.port });
  }
  return (url.protocol === 'http:' ? http : https).request(url, options);
}

function readResponse(response: http.IncomingMessage, answer: (value: Value) => void): void {
  const chunks: Buffer[] = [];
  let size = 0;
  response.on('error', () => answer(failure(502)));
  response.on('data', (chunk: Buffer) => {
    size += chunk.length;
    if (size <= MAX_READ_BYTES) chunks.push(chunk);
    else answer(failure(502));
  });
  response.on('end', () =>
    answer({
      status: response.statusCode,
      reason: response.statusMessage,
      headers: headerTable({ fields: response.rawHeaders }),
      body: Buffer.concat(chunks),
    }),
  );
}

/** One request, which is tried again only while nothing of it has been sent. */
class Call {
  private request: http.ClientRequest | null = null;
  private connectTimer: Timer | null = null;
  private retries: number;

  constructor(
    private readonly script: Script,
    private readonly method: string,
    private readonly given: Table,
    private readonly answer: (value: Value) => void,
  ) {
    this.retries = script.httpClient.retries ?? 0;
  }

  attempt(): void {
    const { script, given } = this;
    const request = (this.request = open(script, this.method, given));
    const { connectTimeout } = script.httpClient;
    let connected = false;
    if (connectTimeout)
      this.connectTimer = script.clock.after(connectTimeout, () => request.destroy());
    request.on('socket', (socket) =>
      socket.once('connect', () => {
        connected = true;
        this.connectTimer?.cancel();
      }),
    );
    request.on('error', () => {
      if (request !== this.request) return;
      this.connectTimer?.cancel();
      if (connected || this.retries-- <= 0) this.answer(failure(503));
      else this.attempt();
    });
    request.on('response', (response) => readResponse(response, this.answer));
    request.end(given.has('body') ? Buffer.from(String(given.get('body')), 'latin1') : undefined);
  }

  cancel(): void {
    const { request } = this;
    this.request = null;
    this.connectTimer?.cancel();
    request?.destroy();
  }
}

function ask(script: Script, method: string, args: Args): Outcome {
  return args.job.waitFor((settle) => {
    const given = args.table(1);
    const answer = (value: Value): void => settle(() => value);
    const call = new Call(script, method, given, answer);
    call.attempt();
    const timeout = Number(given.get('timeout')) || DEFAULT_TIMEOUT;
    const timer = script.clock.after(timeout, () => answer(failure(504)));
    return () => {
      timer.cancel();
      call.cancel();
    };
  });
}

export const HTTP_CLIENT: LuaClass<Script> = {
  name: 'HTTPClient',
  methods: Object.fromEntries(
    ['get', 'head', 'put', 'post', 'delete', 'patch'].map((name) => [
      name,
      (script: Script, args: Args) => ask(script, name.toUpperCase(), args),
    ]),
  ),
};
