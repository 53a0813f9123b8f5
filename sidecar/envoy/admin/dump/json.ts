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

function shown(text: string, secret: boolean): string {
  return secret || KEY_TEXT.test(text) ? REDACTED : text;
}

function mapValues(map: Message, write: (value: unknown, key: string) => unknown): Message {
  return Object.fromEntries(Object.entries(map).map(([key, value]) => [key, write(value, key)]));
}

/** A Struct has no types, so its keys alone tell what is secret. */
function structJson(value: unknown, secret: boolean): unknown {
  if (typeof value === 'string') return shown(value, secret);
  if (Array.isArray(value)) return value.map((one) => structJson(one, secret));
  if (!isMapping(value)) return value;
  return mapValues(value, (one, key) => structJson(one, secret || SECRET_FIELDS.has(key)));
}

function scalarJson(type: string, value: unknown, secret: boolean): unknown {
  if (type === 'string') return shown(String(value), secret);
  if (type === 'bytes') return Buffer.from(shown(String(value), secret)).toString('base64');
  // A number this great has been rounded, and might no longer fit its type.
  if (type.endsWith('64')) return String(Math.min(Number(value), Number.MAX_SAFE_INTEGER));
  return value;
}

/** With 0, 3, 6 or 9 decimals. */
function durationJson(milliseconds: number): string {
  return `${(milliseconds / 1000).toFixed(9).replace(/(\.?000)+$/, '')}s`;
}

function valueJson(field: protobuf.Field, value: unknown, secret: boolean): unknown {
  const type = field.resolvedType;
  if (type === null) return scalarJson(field.type, value, secret);
  if (type instanceof protobuf.Enum)
    return String(value).startsWith('#') ? Number(String(value).slice(1)) : value;
  const wellKnown = WELL_KNOWN.exec(type.fullName)?.[1] ?? '';
  if (wellKnown === 'Any') return anyJson(value as Message, secret);
  if (wellKnown === 'Duration') return durationJson(Number(value));
  if (['Struct', 'ListValue', 'Value'].includes(wellKnown)) return structJson(value, secret);
  if (wellKnown.endsWith('Value')) return scalarJson(type.fields.value.type, value, secret);
  return messageJson(type, value as Message, secret);
}

function messageJson(type: protobuf.Type, message: Message, secret: boolean): Message {
  const json: Message = {};
  for (const [name, value] of Object.entries(message)) {
    if (!Object.hasOwn(type.fields, name)) continue;
    const field = resolved(type.fields[name]);
    const write = (one: unknown): unknown =>
      valueJson(field, one, secret || SECRET_FIELDS.has(name));
    if (field.map) json[name] = mapValues(value as Message, write);
    else json[name] = field.repeated ? (value as unknown[]).map(write) : write(value);
  }
  return json;
}

/** Of a type that is not known, only the name is given. */
export function anyJson(message: Message, secret = false): Message {
  const name = String(message['@type'] ?? '');
  if (name === '') return {};
  const type = findType(name);
  const fields = type instanceof protobuf.Type ? messageJson(type, message, secret) : {};
  return { '@type': `type.googleapis.com/${name}`, ...fields };
}
