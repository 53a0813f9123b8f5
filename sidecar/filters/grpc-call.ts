// The two messages of a unary gRPC call that a filter makes.
import type { Type } from 'protobufjs';
import { Failure } from '../http/failure.js';
import { Headers } from '../http/headers.js';
import { isAuthority, RequestHead } from '../http/message.js';
import type { NamedText } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { readStatus } from '../stream/grpc.js';
import type { Reply } from './call.js';
import { ordinaryHeader } from './fields.js';

const PREFIX_BYTES = 5;

export interface GrpcMethod {
  readonly path: string;
  readonly request: Type;
  readonly response: Type;
}

interface Target {
  readonly cluster: string;
  readonly authority: string | undefined;
  readonly timeout: number;
  readonly headers?: readonly NamedText[];
}

function fieldOf({ name, value = '' }: NamedText, index: number): string[] {
  if (!/^[ -~]*$/.test(value))
    throw new FieldError(['headers', index, 'value'], 'must be printable ASCII');
  return [ordinaryHeader(['headers', index, 'name'], name), value];
}

export class UnaryCalls<Response> {
  private readonly fields: readonly string[];

  constructor(
    private readonly method: GrpcMethod,
    { cluster, authority = cluster.replace(/[^\w.-]/g, '-'), timeout, headers = [] }: Target,
  ) {
    if (!isAuthority(authority)) throw new FieldError(['authority'], 'is not a host name');
    this.fields = [
      ...['host', authority, 'content-type', 'application/grpc', 'te', 'trailers'],
      ...['grpc-timeout', `${Math.min(Math.ceil(timeout), 99_999_999)}m`],
      ...['x-envoy-internal', 'true', 'x-envoy-expected-rq-timeout-ms', `${Math.ceil(timeout)}`],
      ...headers.flatMap(fieldOf),
    ];
  }

  encode(request: object): [RequestHead, Buffer] {
    const message = this.method.request.encode(request).finish();
    const framed = Buffer.concat([Buffer.alloc(PREFIX_BYTES), message]);
    framed.writeUInt32BE(message.length, 1);
    const headers = new Headers([...this.fields]);
    return [new RequestHead('POST', this.method.path, '2.0', headers), framed];
  }

  decode({ head, body, trailers }: Reply): Response | Failure {
    const status = readStatus(trailers ?? head.headers);
    if (head.status !== 200 || status < 0)
      return new Failure('bad_response', `status ${head.status}, and not gRPC`);
    if (status !== 0) return new Failure('bad_response', `grpc-status ${status}`);
    return (
      this.messageIn(body) ?? new Failure('bad_response', `not a ${this.method.response.name}`)
    );
  }

  private messageIn(body: Buffer): Response | null {
    const size = body.length - PREFIX_BYTES;
    if (size < 0 || body[0] !== 0 || body.readUInt32BE(1) !== size) return null;
    try {
      return this.method.response.decode(body.subarray(PREFIX_BYTES)) as Response;
    } catch {
      return null;
    }
  }
}
