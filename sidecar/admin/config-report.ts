// The body of /config: what is in force, where it came from, and what is waiting or was refused.
import type { NamedText } from '../model/generated/types.js';
import { isMapping, specToJson } from '../model/json.js';
import { KIND_ORDER, KINDS, snakeCase, splitServerName } from '../model/resource.js';
import { formatAddress } from '../net/address.js';
import type { Engine } from '../runtime/engine.js';
import { downCauses } from './server-status.js';
import type { SidecarView } from './sidecar-view.js';

const SECRET_FIELDS = new Set([
  'password',
  'insecurePassword',
  'htpasswd',
  'privateKey',
  'keyPassphrase',
  'ticketKeys',
  'dynamicKey',
  'md5Password',
  'hmacKey',
  // A key set may hold symmetric keys.
  'jwks',
]);
/** Converters whose arguments may hold a key. */
const KEYED_CALL = /\b(hmac|aes_\w+|jwt_verify|jwt_decrypt\w*)\([^)]*\)/g;

/** A check gives its headers as lines. */
const CREDENTIAL_LINE = /^((?:proxy-)?authorization: ).*/is;

export function withoutKeys(rule: string): string {
  return rule.replace(KEYED_CALL, '$1([redacted])');
}

function isCredentialField(value: unknown): value is object {
  if (!isMapping(value) || typeof value.value !== 'string') return false;
  return /^(proxy-)?authorization$/i.test(String(value.name)) && !value.value.startsWith('Bearer ');
}

/** What a service or a collector is sent with each call is often a token, under any name. */
function isSentToService(owner: object, key: string, value: unknown): value is NamedText[] {
  return 'cluster' in owner && (key === 'headers' || key === 'setHeaders') && Array.isArray(value);
}

function withoutValue(header: NamedText): NamedText {
  if (header.value === undefined || header.value.startsWith('Bearer ')) return header;
  return { ...header, value: '[redacted]' };
}

function redacted(spec: object): object {
  function hide(this: object, key: string, value: unknown): unknown {
    if (isSentToService(this, key, value)) return value.map(withoutValue);
    if (SECRET_FIELDS.has(key)) return '[redacted]';
    if (isCredentialField(value)) return { ...value, value: '[redacted]' };
    if (typeof value === 'string' && value.includes('PRIVATE KEY-----')) return '[redacted]';
    if (typeof value === 'string' && value.startsWith('Bearer ')) return 'Bearer [redacted]';
    if (typeof value !== 'string') return value;
    return withoutKeys(value).replace(CREDENTIAL_LINE, '$1[redacted]');
  }
  return JSON.parse(JSON.stringify(spec, hide));
}

/** Undefined while the server waits for its cluster. */
function inEffect(engine: Engine, name: string): object | undefined {
  const [cluster, own] = splitServerName(name);
  const server = engine.clusters.live(cluster)?.servers.get(own);
  if (server === undefined) return undefined;
  const { status, weight, address, health } = server;
  return { status, down_by: downCauses(server), weight, address, check: health?.check?.status };
}

export function configReport({ nodeId, engine, files, control }: SidecarView): object {
  const { listeners } = engine;
  const lists = Object.fromEntries(
    KIND_ORDER.map((kind): [string, object[]] => [snakeCase(KINDS[kind].plural), []]),
  );
  for (const { source, resource } of engine.store.all()) {
    const { kind, name, version, spec } = resource;
    const state = kind === 'listener' && {
      addresses: listeners.addresses(name).map(formatAddress),
      waiting_for: listeners.warming.get(name)?.reason,
    };
    lists[snakeCase(KINDS[kind].plural)].push({
      source,
      version,
      ...state,
      effective: kind === 'server' ? inEffect(engine, name) : undefined,
      resource: specToJson(KINDS[kind].message, redacted(spec)),
    });
  }
  return {
    node_id: nodeId,
    io: engine.driver.name,
    files: files && { problems: files.problems },
    control: control && {
      connected: control.client?.connected ?? false,
      serving_from: control.servingFrom,
      snapshot_age_seconds: control.snapshotAgeSeconds,
      versions: control.versions,
      rejections: control.rejections,
    },
    ...lists,
  };
}
