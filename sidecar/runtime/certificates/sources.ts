// Where an extension adds a source of certificates, which a secret names by a field of its own.
import { once } from '../../base/once.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, KINDS, type ResourceOf } from '../../model/resource.js';
import { fieldsOf } from '../../model/schema.js';
import type { Secret, SecretParts } from '../../net/tls/secret.js';
import type { Engine } from '../engine.js';
import type { Provision, ReadFile } from './provision.js';

/** The fields of a Secret that the core reads. Each of the others belongs to a source. */
const OWN_FIELDS = [
  'name',
  'certificateChain',
  'certificateFile',
  'privateKey',
  'privateKeyFile',
  'trustedCa',
  'caFile',
  'bundleMap',
  'bundleMapFile',
  'trustDomains',
  'crl',
  'crlFile',
  'ocsp',
  'jwt',
  'issuersFile',
  'omitRoot',
  'keyPassphrase',
  'ticketKeys',
  'ticketKeysFile',
] as const;

export type SourceField = Exclude<keyof spec.Secret, (typeof OWN_FIELDS)[number]>;

export interface SourceOptions {
  readonly stateDir?: string;
  readonly commandFolders?: readonly string[];
}

/** A source's work for one engine. */
export interface SourceRunner {
  /** In the main process, before a secret of its own is put in force. It gives what the secret starts with. */
  admit(resource: ResourceOf<'secret'>): Promise<Provision>;
  /** In every process, after each new version of any secret, since that may have left this source. */
  follow(resource: ResourceOf<'secret'>): void;
  forget(name: string): void;
  close(): void;
}

export interface CertificateSource {
  /** Checks its field, and chooses the certificate to serve. It also runs where nothing is served. */
  compile(
    resource: ResourceOf<'secret'>,
    given: SecretParts,
    provision: Provision,
    read: ReadFile,
  ): Secret;
  /** Runs at an engine's first secret that names it. */
  start(engine: Engine, options: SourceOptions): SourceRunner;
}

export type CertificateSources = Partial<Record<SourceField, () => CertificateSource>>;

export const CERTIFICATE_SOURCES: CertificateSources = {};

/** With those that no extension has registered. */
export const sourceFields = once((): SourceField[] => {
  const own = new Set<string>(OWN_FIELDS);
  const keys = fieldsOf(KINDS.secret.message).map(({ key }) => key);
  return keys.filter((key): key is SourceField => !own.has(key));
});

export function sourceFieldOf(secret: spec.Secret): SourceField | undefined {
  return sourceFields().find((field) => secret[field] !== undefined);
}

export function loadSource(field: SourceField): CertificateSource {
  const load = CERTIFICATE_SOURCES[field];
  if (load === undefined) throw new FieldError([field], 'is not supported by this build');
  return load();
}
