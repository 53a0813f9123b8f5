// The steps of HTTP checks, and the probes for HTTP and gRPC that need no rules.
import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { Headers, isFieldValue, isToken, toFieldValue } from '../../http/headers.js';
import {
  isAuthority,
  RequestHead,
  type HttpVersion,
  type ResponseHead,
} from '../../http/message.js';
import type { GrpcProbe, HttpProbe } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { formatAddress } from '../../net/address.js';
import { toByteString } from '../../net/latin1.js';
import { compileMatch } from '../../net/text-match.js';
import type { Server } from '../server.js';
import { MAX_REPLY_BYTES, NO_BYTES } from './connection.js';
import { bytesOfHex, compilePieces } from './pieces.js';
import { connect, WAIT, type Outcome, type Run, type Step } from './run.js';
import type { Verdict } from './settings.js';

export const USUAL_STATUSES = '200-399';
const GRPC_STATES = ['UNKNOWN', 'SERVING', 'NOT_SERVING', 'SERVICE_UNKNOWN'];

export type Text = (run: Run) => string;

export interface RequestTerms {
  method: string;
  target: Text;
  version: HttpVersion;
  /** By lower-case name. */
  fields: [string, Text][];
  body?: Text;
}

function stateOf(server: Server, node = hostname()): string {
  const { cluster, health, target } = server;
  const { position = 0, rise = 1, fall = 1 } = health?.check ?? {};
  const word = position < rise ? 'DOWN' : health?.stopping ? 'NOLB' : 'UP';
  const count = position < rise ? `${position}/${rise}` : `${position - rise + 1}/${fall}`;
  const isUnix = target.family === 'unix';
  let total = 0;
  for (const one of cluster.servers.values()) if (one.usable) total += one.weight;
  return [
    position === 0 || position === rise + fall - 1 ? word : `${word} ${count}`,
    `address=${isUnix ? 'unix' : target.host}`,
    `port=${isUnix ? 'unix' : target.port}`,
    `name=${cluster.name}/${server.name}`,
    `node=${node}`,
    `weight=${Math.ceil(server.weight)}/${Math.ceil(total)}`,
    `scur=${server.active}/${cluster.inFlight}`,
    `qcur=${server.queue?.size ?? 0}`,
  ].join('; ');
}

/** An absolute target takes its authority from the Host field. */
function targetOf(text: string, host: string | undefined): string {
  const synced = host ? text.replace(/^(\w+:\/\/)[^/?]*/, (_, scheme) => scheme + host) : text;
  return synced.replace(/[^!-~\x80-\xff]/g, encodeURIComponent) || '/';
}

export function sendRequest(terms: RequestTerms, { sendState, node }: HttpProbe = {}): Step {
  return {
    act(run) {
      const headers = new Headers();
      for (const [name, value] of terms.fields) headers.add(name, toFieldValue(value(run)));
      if (sendState)
        headers.add(
          'x-haproxy-server-state',
          toFieldValue(toByteString(stateOf(run.trial.server, node))),
        );
      const target = targetOf(terms.target(run), headers.get('host'));
      const head = new RequestHead(terms.method, target, terms.version, headers);
      head.upgrade = headers.get('upgrade') ?? '';
      if (/^websocket$/i.test(head.upgrade) && !headers.has('sec-websocket-key'))
        headers.add('sec-websocket-key', randomBytes(16).toString('base64'));
      const keepAlive = /\bkeep-alive\b/i.test(headers.get('connection') ?? '');
      // The mux frames the request, and says what becomes of the connection.
      for (const name of ['connection', 'upgrade', 'transfer-encoding']) headers.remove(name);
      const body = terms.body ? Buffer.from(terms.body(run), 'latin1') : NO_BYTES;
      if (run.open.plan.likeHaproxy) {
        headers.remove('content-length');
        if (/^(POST|PUT)$/.test(terms.method)) headers.add('content-length', String(body.length));
      }
      run.open.request(head, body, keepAlive);
      return undefined;
    },
  };
}

export function parseStatuses(text: string): (status: number) => boolean {
  const ranges = text.split(',').map((range) => {
    const [, first, last = first] = /^(\d{1,3})(?:-(\d{1,3}))?$/.exec(range.trim()) ?? [];
    if (first === undefined || Number(last) < Number(first))
      throw new Error(`"${range}" is neither a status nor a range, such as 200-299`);
    return [Number(first), Number(last)];
  });
  return (status) => ranges.some(([first, last]) => status >= first && status <= last);
}

/** Gives `judge` its turn once there is a response, unless that is a 404 which drains the server. */
export function onResponse(
  { drainOnNotFound }: HttpProbe,
  judge: (run: Run, code: number, reason: string) => Outcome,
): Step['act'] {
  return (run) => {
    const { response } = run.open;
    if (response === null) return WAIT;
    if (drainOnNotFound && response.status === 404 && run.trial.server.up)
      return { status: 'L7OKC', code: 404, final: true };
    return judge(run, response.status, response.reason);
  };
}

function authorityOf(field: string, given: string | undefined): Text {
  if (given !== undefined && !isAuthority(given))
    throw new FieldError([field], `"${given}" is not a host`);
  return ({ open, trial }) => {
    const { address } = open.plan.target;
    return (
      trial.settings.authority ??
      given ??
      (address.family === 'unix' ? 'localhost' : formatAddress(address))
    );
  };
}

function fieldOf(line: string): [string, Text] {
  const [, name = '', text = ''] = /^([^:]*):(.*)$/s.exec(line) ?? [];
  const value = toByteString(text.trim());
  if (!isToken(name) || !isFieldValue(value)) throw new Error('must have the form "Name: value"');
  if (name.toLowerCase() === 'host') throw new Error('give the host in the field "host"');
  return [name.toLowerCase(), () => value];
}

function fieldsOf(headers: readonly string[] = []): [string, Text][] {
  return headers.map((line, index) => within(['headers', index], () => fieldOf(line)));
}

function headerTestOf({ expectHeader }: HttpProbe): (headers: Headers) => boolean {
  if (expectHeader === undefined) return () => true;
  const { name = '', value = {} } = expectHeader;
  if (!isToken(name)) throw new FieldError(['expectHeader', 'name'], `"${name}" is not a header`);
  const matches = compileMatch(['expectHeader', 'value'], value);
  return (headers) => matches(headers.get(name.toLowerCase()) ?? '');
}

function judgeOf(probe: HttpProbe): (run: Run, code: number, reason: string) => Outcome {
  const { bodyContains = '', retriableStatuses: retriable } = probe;
  const passes = within(['statuses'], () => parseStatuses(probe.statuses ?? USUAL_STATUSES));
  const isRetriable = retriable && within(['retriableStatuses'], () => parseStatuses(retriable));
  const hasPieces = compilePieces(probe.expectHex);
  const span = probe.expectWithin || MAX_REPLY_BYTES;
  if (span > MAX_REPLY_BYTES)
    throw new FieldError(['expectWithin'], `can be at most ${MAX_REPLY_BYTES}`);
  const hasHeader = headerTestOf(probe);
  const degradedHeader = probe.degradedHeader?.toLowerCase();
  return ({ open, trial }, code, reason) => {
    const { headers } = open.response as ResponseHead;
    const wrong = (description: string): Outcome => ({
      status: 'L7RSP',
      code,
      description,
      refutes: true,
    });
    const { downHeader } = trial.settings;
    const asksToLeave = downHeader !== undefined && headers.has(downHeader);
    const wrongStatus = { status: 'L7STS', code, description: reason, asksToLeave } as const;
    if (!passes(code) && !(isRetriable && isRetriable(code)))
      return { ...wrongStatus, refutes: true };
    const hasBody = open.bytes.includes(bodyContains) && hasPieces(open.bytes.subarray(0, span));
    if (!hasBody) return open.complete ? wrong('the body lacks the expected text') : WAIT;
    if (!passes(code)) return wrongStatus;
    if (!hasHeader(headers)) return wrong('the response lacks the expected header');
    const degraded = degradedHeader !== undefined && headers.has(degradedHeader);
    return { status: 'L7OK', code, degraded };
  };
}

export function httpSteps(probe: HttpProbe): Step[] {
  const { method = 'GET', path = '/', host, bodyHex = '', protocol } = probe;
  if (!isToken(method)) throw new FieldError(['method'], `"${method}" is not a method`);
  if (!/^\/[!-~]*$/.test(path))
    throw new FieldError(['path'], 'must start with "/", and be printable ASCII with no space');
  const fields = fieldsOf(probe.headers);
  fields.unshift(['host', authorityOf('host', host)]);
  const body = bytesOfHex(['bodyHex'], bodyHex).toString('latin1');
  const request = { method, target: () => path, fields, body: () => body };
  return [
    connect({ usual: true, http: true, protocol, authority: () => host ?? '' }),
    sendRequest({ ...request, version: '1.1' }, probe),
    { act: onResponse(probe, judgeOf(probe)) },
  ];
}

function readGrpc({ open }: Run, code: number, reason: string): Verdict | typeof WAIT {
  if (code !== 200) return { status: 'L7STS', code, description: reason };
  if (!open.complete) return WAIT;
  const { bytes, trailers, response } = open;
  const status = trailers?.get('grpc-status') ?? response?.headers.get('grpc-status');
  if (status !== undefined && status !== '0')
    return { status: 'L7STS', code, description: `grpc-status ${status}` };
  if (!status || bytes.length < 5 || bytes[0] !== 0 || bytes.readUInt32BE(1) !== bytes.length - 5)
    return { status: 'L7RSP', code, description: 'not a gRPC response' };
  // The answer's one field is left out when it is 0.
  const state = GRPC_STATES[bytes[5] === 0x08 ? bytes[6] : 0] ?? GRPC_STATES[0];
  return { status: state === 'SERVING' ? 'L7OK' : 'L7STS', code, description: state };
}

function judgeGrpc(run: Run, code: number, reason: string): Outcome {
  const verdict = readGrpc(run, code, reason);
  return verdict === WAIT ? WAIT : { ...verdict, refutes: true };
}

export function grpcSteps({ service = '', authority, headers }: GrpcProbe): Step[] {
  const name = Buffer.from(service);
  const { length } = name;
  if (length > 1024) throw new FieldError(['service'], 'can have at most 1,024 bytes');
  const size = length < 128 ? [length] : [(length & 127) | 128, length >> 7];
  const field = length === 0 ? [] : [0x0a, ...size];
  const message = Buffer.concat([Buffer.of(0, 0, 0, 0, 0, ...field), name]);
  message.writeUInt32BE(message.length - 5, 1);
  return [
    connect({ usual: true, http: true, protocol: 'http2', authority: () => authority ?? '' }),
    sendRequest({
      method: 'POST',
      target: () => '/grpc.health.v1.Health/Check',
      version: '2.0',
      fields: [
        ['host', authorityOf('authority', authority)],
        ['content-type', () => 'application/grpc'],
        ['te', () => 'trailers'],
        ...fieldsOf(headers),
      ],
      body: () => message.toString('latin1'),
    }),
    { act: onResponse({}, judgeGrpc) },
  ];
}
