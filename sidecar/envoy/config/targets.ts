// The addresses and credentials of a discovery service, from a cluster of the bootstrap or from `google_grpc`.
import { decodePem, readBytes } from '../../base/text.js';
import type { Target } from '../../discovery/ads-client.js';
import type { ControlTls, TlsMaterial } from '../../model/rpc.js';
import { allowedNamesOf } from './allowed-names.js';
import { readResourceFile } from './documents.js';
import { googleChannelOf } from './google-grpc.js';
import { Part } from './part.js';
import type { Message } from './schema.js';
import { addressOf, inlineOf } from './site.js';
import { contextOf, optionsOf } from './tls.js';

/** What a config source is read against. */
export interface Surroundings {
  /** Gives the bootstrap's resource of that name. */
  fixed(kind: 'cluster' | 'secret', name: string): Message | undefined;
  /** The config source may name any file. */
  readonly trusted: boolean;
}

const UNHEALTHY = ['UNHEALTHY', 'DRAINING', 'TIMEOUT'];
const AUTHORITY = /^[\w.~:[\]-]+$/;
const METADATA_KEY = /^[\w.-]+$/;

/** What is not read of it here is refused when the cluster is translated, as every static one is. */
function loosely(message: Message, owner: Part): Part {
  return new Part(message, owner.path, () => {});
}

function pemOf(source: Part | undefined): string | undefined {
  if (source === undefined) return undefined;
  const file = source.text('filename');
  return decodePem(file === undefined ? Buffer.from(inlineOf(source)) : readBytes(file));
}

/** Gives a function that reads the secret as it is then. */
function secretReaderOf(
  config: Part | undefined,
  owner: Part,
  around: Surroundings,
): () => Part | undefined {
  if (config === undefined) return () => undefined;
  const name = config.text('name') ?? '';
  const source = config.part('sds_config');
  const path = source?.text('path') ?? source?.part('path_config_source')?.text('path');
  if (source !== undefined && path === undefined)
    owner.refuse(null, "its cluster's secrets must be in the bootstrap or in files");
  return () => {
    const message =
      path === undefined
        ? around.fixed('secret', name)
        : readResourceFile({ type: 'file', path, trusted: true }, 'secret', name).entries[0]
            ?.message;
    if (message === undefined) throw new Error(`there is no secret "${name}"`);
    return loosely(message, owner);
  };
}

const OTHER_CHECKS = [
  'custom_validator_config',
  'verify_certificate_hash',
  'verify_certificate_spki',
];

function clusterTlsOf(cluster: Part, owner: Part, around: Surroundings): ControlTls | undefined {
  const context = contextOf(cluster.part('transport_socket'), 'UpstreamTlsContext');
  if (context === undefined) return undefined;
  if (context.has('auto_sni_san_validation'))
    owner.refuse(null, 'auto_sni_san_validation is not supported towards a discovery service');
  const common = context.part('common_tls_context');
  const combined = common?.part('combined_validation_context');
  const usual = common?.part('validation_context') ?? combined?.part('default_validation_context');
  const own = common?.parts('tls_certificates').at(0);
  const ownConfig = common?.parts('tls_certificate_sds_secret_configs').at(0);
  const trustConfig = (combined ?? common)?.part('validation_context_sds_secret_config');
  const readOwn = secretReaderOf(ownConfig, owner, around);
  const readTrust = secretReaderOf(trustConfig, owner, around);
  const material = (): TlsMaterial => {
    const certificate = readOwn()?.need('tls_certificate') ?? own;
    const named = readTrust()?.need('validation_context');
    const contexts = [usual, named].filter((one) => one !== undefined);
    const check = OTHER_CHECKS.find((key) => contexts.some((one) => one.has(key)));
    if (check !== undefined)
      throw new Error(`${check} is not supported towards a discovery service`);
    return {
      ca: pemOf(named?.part('trusted_ca') ?? usual?.part('trusted_ca')),
      crl: pemOf(named?.part('crl') ?? usual?.part('crl')),
      cert: pemOf(certificate?.part('certificate_chain')),
      key: pemOf(certificate?.part('private_key')),
      allowedNames: allowedNamesOf(contexts),
    };
  };
  return { serverName: context.text('sni'), options: optionsOf(common), material };
}

/** The healthy endpoints of the best priority come first. */
function addressesOf(cluster: Part): string[] {
  const groups = cluster.part('load_assignment')?.parts('endpoints') ?? [];
  const priorityOf = (group: Part): number => group.number('priority') ?? 0;
  const all = groups
    .toSorted((a, b) => priorityOf(a) - priorityOf(b))
    .flatMap((group) => group.parts('lb_endpoints'));
  const healthy = all.filter((one) => !UNHEALTHY.includes(one.text('health_status') ?? ''));
  const used = healthy.length > 0 ? healthy : all;
  return used.map((one) => addressOf(one.need('endpoint').need('address')));
}

/** The field `key` of `owner` has named the cluster. */
export function targetsOfCluster(
  name: string,
  owner: Part,
  key: string,
  around: Surroundings,
): Target[] {
  const found = around.fixed('cluster', name) ?? owner.refuse(key, 'is not a static cluster');
  const cluster = loosely(found, owner);
  if (cluster.text('type') === 'EDS') owner.refuse(key, 'must not be a cluster of the type EDS');
  const addresses = addressesOf(cluster);
  if (addresses.length === 0) owner.refuse(key, 'has no endpoint');
  const tls = clusterTlsOf(cluster, owner, around);
  const authority = AUTHORITY.test(name) ? name : undefined;
  return addresses.map((address) => ({ address, tls, authority }));
}

function googleTargetsOf(google: Part, around: Surroundings): Target[] {
  const { addresses, authority, headers, tls: given } = googleChannelOf(google);
  for (const source of [given?.ca, given?.cert, given?.key]) {
    if (source === undefined) continue;
    if (source.text('filename') === undefined) inlineOf(source);
    else if (!around.trusted)
      source.refuse('filename', 'can be given only by the bootstrap and its files');
  }
  const tls = given && {
    serverName: given.serverName,
    material: () => ({ ca: pemOf(given.ca), cert: pemOf(given.cert), key: pemOf(given.key) }),
  };
  return addresses.map((address) => ({ address, tls, authority, headers }));
}

function envoyTargetsOf(envoy: Part, around: Surroundings): Target[] {
  const name = envoy.text('cluster_name') ?? '';
  const authority = envoy.text('authority');
  const maxMessageBytes = envoy.number('max_receive_message_length') || undefined;
  envoy.ignore('skip_envoy_headers');
  return targetsOfCluster(name, envoy, 'cluster_name', around).map((target) => ({
    ...target,
    authority: authority ?? target.authority,
    maxMessageBytes,
  }));
}

function metadataOf(entry: Part): [string, string] {
  const key = entry.text('key') ?? '';
  if (!METADATA_KEY.test(key)) entry.refuse('key', 'is not a name that gRPC allows');
  return [key, entry.text('value') ?? entry.text('raw_value') ?? ''];
}

/** Of a GrpcService. There is at least one. */
export function targetsOfService(service: Part, around: Surroundings): Target[] {
  const google = service.part('google_grpc');
  const targets = google
    ? googleTargetsOf(google, around)
    : envoyTargetsOf(service.need('envoy_grpc'), around);
  const metadata = service.parts('initial_metadata').map(metadataOf);
  // They are for single calls, and a discovery stream has no end.
  service.ignore('timeout', 'retry_policy');
  return targets.map((target) => ({
    ...target,
    headers: [...metadata, ...(target.headers ?? [])],
  }));
}
