// Reads a GrpcService's `google_grpc`, which names its servers and credentials itself, with no cluster.
import { isIPv6 } from 'node:net';
import type { Part } from './part.js';

export interface GoogleChannel {
  readonly addresses: readonly string[];
  readonly authority: string;
  /** Undefined for plain text. The parts are data sources, and without `ca` the system's roots are trusted. */
  readonly tls?: { serverName: string; ca?: Part; cert?: Part; key?: Part };
  /** What its call credentials add to each call. */
  readonly headers: readonly (readonly [name: string, value: string])[];
}

const USUAL_PORT = 443;
const HOST_AND_PORT = /^(?<host>\[[\da-f:.]+\]|[\w.-]+)(?::(?<port>\d{1,5}))?$/i;
const DEFAULT_FACTORY = 'envoy.grpc_credentials.default';
const AUTHORITY = 'grpc.default_authority';
const SERVER_NAME = 'grpc.ssl_target_name_override';

/** The forms are those of gRPC's naming.md. */
function addressesOf(google: Part): { addresses: string[]; authority: string } {
  const uri = google.text('target_uri') ?? google.refuse('target_uri', 'is required');
  const path = /^unix:(?:\/\/(?=\/))?(.+)$/.exec(uri)?.[1];
  if (path !== undefined) return { addresses: [`unix:${path}`], authority: 'localhost' };
  const list = /^ipv[46]:(?:\/\/\/)?(.+)$/.exec(uri)?.[1];
  const names = list?.split(',') ?? [uri.replace(/^dns:(\/\/\/|\/)?(?!\d+$)/, '')];
  const addresses = names.map((name) => {
    const parts = HOST_AND_PORT.exec(isIPv6(name) ? `[${name}]` : name)?.groups;
    if (parts !== undefined) return `${parts.host}:${parts.port ?? USUAL_PORT}`;
    const forms = 'HOST:PORT, dns:///HOST:PORT, ipv4:, ipv6: or unix:PATH';
    return google.refuse('target_uri', `"${uri}" is not of the forms ${forms}`);
  });
  return { addresses, authority: names[0] };
}

/** The others only tune the channel. */
function argumentsOf(google: Part): Map<string, string | undefined> {
  const given = new Map<string, string | undefined>();
  for (const [name, value] of google.part('channel_args')?.entries('args') ?? []) {
    if (name === AUTHORITY || name === SERVER_NAME) given.set(name, value.text('string_value'));
    else value.ignore('string_value', 'int_value');
  }
  return given;
}

function headersOf(credentials: Part): [string, string] {
  const token = credentials.text('access_token') ?? credentials.unsupported();
  return ['authorization', `Bearer ${token}`];
}

export function googleChannelOf(google: Part): GoogleChannel {
  const { addresses, authority: named } = addressesOf(google);
  const given = argumentsOf(google);
  google.text('stat_prefix');
  google.only('credentials_factory_name', DEFAULT_FACTORY);
  google.ignore('per_stream_buffer_limit_bytes', 'config');
  const credentials = google.part('channel_credentials');
  credentials?.part('local_credentials');
  const ssl = credentials?.part('ssl_credentials');
  const headers = google.parts('call_credentials').map(headersOf);
  // A token is never sent in plain text, unless the channel is declared to be local.
  const isSecure = ssl !== undefined || (headers.length > 0 && credentials === undefined);
  const override = isSecure ? given.get(SERVER_NAME) : undefined;
  const tls = {
    serverName: (override ?? named).replace(/:\d+$/, '').replace(/^\[|\]$/g, ''),
    ca: ssl?.part('root_certs'),
    cert: ssl?.part('cert_chain'),
    key: ssl?.part('private_key'),
  };
  return {
    addresses,
    authority: given.get(AUTHORITY) ?? override ?? named,
    tls: isSecure ? tls : undefined,
    headers,
  };
}
