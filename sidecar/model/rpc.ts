// What our gRPC clients and servers have in common: credentials, binding, and unary calls.
import { createSecureContext } from 'node:tls';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { messageOf } from '../base/diagnostics.js';
import { decodePem, readBytes } from '../base/text.js';
import { MAX_MESSAGE_BYTES } from './ads.js';
import { keepAddressesOutOfSni } from './grpc-names.js';
import type { AllowedName, TlsOptions } from './generated/types.js';
import { serviceDefinition } from './wire.js';

/** Paths of PEM files. */
export interface TlsFiles {
  ca?: string;
  cert?: string;
  key?: string;
}

/** In PEM. */
export interface TlsMaterial {
  ca?: string;
  cert?: string;
  key?: string;
  crl?: string;
  /** The server's certificate must have one of these, in place of the name that was asked for. */
  allowedNames?: AllowedName[];
}

/** TLS towards a control plane. */
export interface ControlTls extends TlsFiles {
  /** The name to ask for. */
  serverName?: string;
  /** Is read for each connection, and gives what the files above do not. */
  material?: () => TlsMaterial;
  options?: TlsOptions;
}

export const CHANNEL_OPTIONS: grpc.ChannelOptions = {
  'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
  'grpc.enable_channelz': 0,
  // An application's proxy settings as a rule point at the sidecar itself.
  'grpc.enable_http_proxy': 0,
};

/** A failure that a unary method reports with this status. */
export class RpcError extends Error {
  constructor(
    readonly code: keyof typeof grpc.status,
    message: string,
  ) {
    super(message);
  }
}

export function readPem({ ca, cert, key }: TlsFiles): Record<keyof TlsFiles, Buffer | undefined> {
  if ((cert === undefined) !== (key === undefined)) {
    throw new Error('a TLS certificate and its key must be given together');
  }
  const read = (file?: string): Buffer | undefined =>
    file === undefined ? undefined : Buffer.from(decodePem(readBytes(file)), 'latin1');
  try {
    const pem = { ca: read(ca), cert: read(cert), key: read(key) };
    if (pem.ca?.includes('-----BEGIN') === false) throw new Error('the CA file is not PEM');
    createSecureContext(pem);
    return pem;
  } catch (error) {
    const files = [ca, cert, key].filter(Boolean).join(', ');
    throw new Error(`cannot use the TLS files ${files}: ${messageOf(error)}`, { cause: error });
  }
}

/** Plain text without `tls`. With no CA in it, the system's roots are trusted. */
export function clientCredentials(tls: TlsFiles | undefined): grpc.ChannelCredentials {
  if (tls === undefined) return grpc.credentials.createInsecure();
  keepAddressesOutOfSni();
  const { ca, cert, key } = readPem(tls);
  return grpc.credentials.createSsl(ca, key, cert);
}

/** With a CA in `tls`, clients must show a certificate from it. Returns the address with its real port. */
export async function bindServer(
  server: grpc.Server,
  address: string,
  tls?: TlsFiles,
): Promise<string> {
  let credentials = grpc.ServerCredentials.createInsecure();
  if (tls !== undefined) {
    const { ca, cert, key } = readPem(tls);
    if (cert === undefined || key === undefined)
      throw new Error('serving TLS needs a certificate and a key');
    const pair = { cert_chain: cert, private_key: key };
    credentials = grpc.ServerCredentials.createSsl(ca ?? null, [pair], ca !== undefined);
  }
  try {
    const port = await promisify(server.bindAsync.bind(server))(
      address.replace(/^:/, '0.0.0.0:'),
      credentials,
    );
    return address.startsWith('unix:') ? address : address.replace(/\d+$/, String(port));
  } catch (error) {
    throw new Error(`cannot listen on ${address}: ${messageOf(error)}`, { cause: error });
  }
}

export type UnaryMethods = Record<string, (request: never) => object | Promise<object>>;

export function addUnaryService(server: grpc.Server, service: string, methods: UnaryMethods): void {
  const handlers = Object.entries(methods).map(([name, run]) => {
    const handle: grpc.handleUnaryCall<never, object> = async (call, reply) => {
      try {
        reply(null, await run(call.request));
      } catch (error) {
        const code = grpc.status[error instanceof RpcError ? error.code : 'INTERNAL'];
        reply({ code, details: messageOf(error) });
      }
    };
    return [name, handle];
  });
  server.addService(serviceDefinition(service), Object.fromEntries(handlers));
}

const CALL_TIMEOUT = 30_000;

/** One call on a connection of its own. `method` is like "ControlService/Status". */
export function callOnce<Response>(
  address: string,
  method: string,
  request: object,
  tls?: TlsFiles,
): Promise<Response> {
  const [service, name] = method.split('/');
  const { path, requestSerialize, responseDeserialize } = serviceDefinition(service)[name];
  const client = new grpc.Client(address, clientCredentials(tls), CHANNEL_OPTIONS);
  const options = { deadline: Date.now() + CALL_TIMEOUT };
  return new Promise((resolve, reject) => {
    client.makeUnaryRequest(
      path,
      requestSerialize,
      responseDeserialize,
      request,
      options,
      (error, response) => {
        client.close();
        if (error) reject(error);
        else resolve(response);
      },
    );
  });
}
