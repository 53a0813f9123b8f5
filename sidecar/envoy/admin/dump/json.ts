// Writes Envoy's messages in protobuf's JSON form, with their secrets redacted.
import protobuf from 'protobufjs/light.js';
import { isMapping } from '../../../model/json.js';
import { findType, resolved } from '../../config/api.js';
import type { Message } from '../../config/schema.js';

const REDACTED = '[redacted]';
const WELL_KNOWN = /^\.google\.protobuf\.(\w+)$/;

/** All the text under these fields is secret, in whatever message they stand. */
const SECRET_FIELDS = new Set(
  `auth_password auth_username backend_token call_credentials context_extensions credentials
  credentials_data_source downstream_auth_password downstream_auth_passwords downstream_auth_username generic_secret password pkcs12
  private_key private_key_provider secret_access_key secret_data session_ticket_keys session_token users
  web_identity_token_data_source`.split(/\s+/),
);
/** A PEM key, or the secret part of a JSON Web Key, wherever it has been put. */
const KEY_TEXT = /PRIVATE KEY-----|"kty"[^}]*"[kd]"\s*:|"[kd]"\s*:[^}]*"kty"/;

/** What a service is sent with each call is often a token, under any name. The names are shown. */
const METADATA_FIELDS = new Set(['initial_metadata', 'grpc_initial_metadata']);
const CREDENTIAL_HEADER = /^((proxy-)?authorization|cookie|(x-)?api-key)$/i;

/** Whether it is a HeaderValue whose name says that it holds a credential. */
function isCredential({ key }: Message): boolean {
  return typeof key === 'string' && CREDENTIAL_HEADER.test(key);
}

/** `all` holds for every text below a field, and `values` for those of headers. */
type Secrecy = 'none' | 'values' | 'all';

function secrecyOf(owner: Message, field: string, around: Secrecy): Secrecy {
  if (around === 'all' || SECRET_FIELDS.has(field)) return 'all';
  const isValue = field === 'value' || field === 'raw_value';
  if (isValue && (around === 'values' || isCredential(owner))) return 'all';
  return METADATA_FIELDS.has(field) ? 'values' : around;
}

function shown(text: string, secrecy: Secrecy): string {
  return secrecy === 'all' || KEY_TEXT.test(text) ? REDACTED : text;
}

function mapValues(map: Message, write: (value: unknown, key: string) => unknown): Message {
  return Object.fromEntries(Object.entries(map).map(([key, value]) => [key, write(value, key)]));
}

/** A Struct has no types, so its keys alone tell what is secret. */
function structJson(value: unknown, secrecy: Secrecy): unknown {
  if (typeof value === 'string') return shown(value, secrecy);
  if (Array.isArray(value)) return value.map((one) => structJson(one, secrecy));
  if (!isMapping(value)) return value;
  return mapValues(value, (one, key) => structJson(one, secrecyOf(value, key, secrecy)));
}

function scalarJson(type: string, value: unknown, secrecy: Secrecy): unknown {
  if (type === 'string') return shown(String(value), secrecy);
  if (type === 'bytes') return Buffer.from(shown(String(value), secrecy)).toString('base64');
  // A number this great has been rounded, and might no longer fit its type.
  if (type.endsWith('64')) return String(Math.min(Number(value), Number.MAX_SAFE_INTEGER));
  return value;
}

/** With 0, 3, 6 or 9 decimals. */
function durationJson(milliseconds: number): string {
  return `${(milliseconds / 1000).toFixed(9).replace(/(\.?000)+$/, '')}s`;
}

function valueJson(field: protobuf.Field, value: unknown, secrecy: Secrecy): unknown {
  const type = field.resolvedType;
  if (type === null) return scalarJson(field.type, value, secrecy);
  if (type instanceof protobuf.Enum)
    return String(value).startsWith('#') ? Number(String(value).slice(1)) : value;
  const wellKnown = WELL_KNOWN.exec(type.fullName)?.[1] ?? '';
  if (wellKnown === 'Any') return anyJson(value as Message, secrecy);
  if (wellKnown === 'Duration') return durationJson(Number(value));
  if (['Struct', 'ListValue', 'Value'].includes(wellKnown)) return structJson(value, secrecy);
  if (wellKnown.endsWith('Value')) return scalarJson(type.fields.value.type, value, secrecy);
  return messageJson(type, value as Message, secrecy);
}

function messageJson(type: protobuf.Type, message: Message, secrecy: Secrecy): Message {
  const json: Message = {};
  for (const [name, value] of Object.entries(message)) {
    if (!Object.hasOwn(type.fields, name)) continue;
    const field = resolved(type.fields[name]);
    const write = (one: unknown): unknown =>
      valueJson(field, one, secrecyOf(message, name, secrecy));
    if (field.map) json[name] = mapValues(value as Message, write);
    else json[name] = field.repeated ? (value as unknown[]).map(write) : write(value);
  }
  return json;
}

/** Of a type that is not known, only the name is given. */
export function anyJson(message: Message, secrecy: Secrecy = 'none'): Message {
  const name = String(message['@type'] ?? '');
  if (name === '') return {};
  const type = findType(name);
  const fields = type instanceof protobuf.Type ? messageJson(type, message, secrecy) : {};
  return { '@type': `type.googleapis.com/${name}`, ...fields };
}
