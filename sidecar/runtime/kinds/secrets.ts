// Runs the Secret resources, and follows the files that they name.
import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve, sep } from 'node:path';
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { isJailed } from '../../base/jailed.js';
import { loadPart } from '../../base/load.js';
import { decodePem, readBytes } from '../../base/text.js';
import { describeRejection, rejectionOf, within, type ResourceOf } from '../../model/resource.js';
import type { Driver } from '../../net/driver.js';
import type * as Tls from '../../net/tls/secret.js';
import type { Secrets } from '../../net/tls/secrets.js';
import type { CertificateKeeper } from '../certificates/keeper.js';
import type { Provision, ReadFile } from '../certificates/provision.js';
import {
  loadSource,
  sourceFieldOf,
  type SourceField,
  type SourceOptions,
  type SourceRunner,
} from '../certificates/sources.js';
import { required } from '../compile/fields.js';
import type { Engine } from '../engine.js';
import { Registry, type User } from './registry.js';

const POLL_INTERVAL = 1000;
const MAX_FILE_BYTES = 8 * 1024 * 1024;
const FILE_FIELDS = {
  certificateChain: 'certificateFile',
  privateKey: 'privateKeyFile',
  trustedCa: 'caFile',
  crl: 'crlFile',
  bundleMap: 'bundleMapFile',
  ticketKeys: 'ticketKeysFile',
} as const;

type Part = keyof typeof FILE_FIELDS;
/** By path. */
type Files = ReadonlyMap<string, Buffer>;
type SentSpec = ResourceOf<'secret'>['spec'] & { provision?: Provision; goodFiles?: Files };

interface Host {
  readonly engine: Engine;
  readonly options: SourceOptions;
}

function filesAt(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path)
    .filter((name) => /^[^.].*\.(pem|crt|cer)$/.test(name))
    .map((name) => join(path, name));
}

function checkUnder(path: string, file: string, roots: readonly string[]): void {
  if (!roots.some((root) => `${file}${sep}`.startsWith(`${root}${sep}`)))
    throw new Error(`${path} is not under a folder that --secret-dir allows`);
}

/** Where its links lead, as far as it exists. */
function realPathOf(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  return join(realPathOf(dirname(path)), basename(path));
}

/** `allowed` is null for a resource from the sidecar's own files. */
function readFiles(path: string, allowed: readonly string[] | null): Buffer {
  const check = (file: string, roots: readonly string[]): void => {
    if (allowed !== null) checkUnder(path, file, roots);
  };
  // Checked before the file is touched, and again where its links lead.
  check(resolve(path), allowed?.map((root) => resolve(root)) ?? []);
  const contents = filesAt(path).map((file) => {
    check(realpathSync(file), allowed?.map((root) => realpathSync(root)) ?? []);
    const status = statSync(file);
    if (!status.isFile() || status.size > MAX_FILE_BYTES)
      throw new Error(`${file} is not a file of at most ${MAX_FILE_BYTES} bytes`);
    return readBytes(file, MAX_FILE_BYTES);
  });
  return Buffer.concat(contents.flatMap((one) => [Buffer.from('\n'), one]).slice(1));
}

/** Each is given in place, or read from its file. */
function partsOf({ spec }: ResourceOf<'secret'>, read: ReadFile): Tls.SecretParts {
  const parts: Partial<Record<Part, string>> = {};
  for (const part of Object.keys(FILE_FIELDS) as Part[]) {
    const field = FILE_FIELDS[part];
    const path = spec[field];
    parts[part] = path === undefined ? spec[part] : within([field], () => decodePem(read(path)));
  }
  const trustDomains = spec.trustDomains?.map(({ name, trustedCa, caFile }, index) => {
    if (caFile === undefined) return { name, trustedCa };
    const field = ['trustDomains', index, 'caFile'];
    return { name, trustedCa: within(field, () => decodePem(read(caFile))) };
  });
  const { issuersFile, omitRoot, keyPassphrase, jwt } = spec;
  const issuers = issuersFile && within(['issuersFile'], () => decodePem(read(issuersFile)));
  return { ...parts, trustDomains, issuers, omitRoot, keyPassphrase, jwt };
}

function newSecret(
  resource: ResourceOf<'secret'>,
  provision: Provision,
  read: ReadFile,
): Tls.Secret {
  const given = partsOf(resource, read);
  const name = required(['name'], resource.spec.name);
  const field = sourceFieldOf(resource.spec);
  if (field !== undefined) return loadSource(field).compile(resource, given, provision, read);
  const { Secret } = loadPart(() => import('../../net/tls/secret.js'));
  return new Secret(name, given);
}

function compileSecret(
  resource: ResourceOf<'secret'>,
  provision: Provision,
  read: ReadFile,
): Tls.Secret {
  const { spec } = resource;
  const { ocspResponse } = provision;
  const secret = newSecret(resource, provision, read);
  if (spec.ocsp !== undefined || (ocspResponse !== undefined && secret.chain.length > 0)) {
    const { addStaple } = loadPart(() => import('../certificates/stapling.js'));
    within(['ocsp'], () => addStaple(secret, spec.ocsp ?? {}, ocspResponse, read));
  }
  return secret;
}

/** Changes when one of its files does; '' if it has none. */
function stampOf({ spec }: ResourceOf<'secret'>): string {
  const stamp = (path: string): string => {
    try {
      return filesAt(path)
        .map((file) => statSync(file))
        .map(({ ino, size, ctimeMs }) => `${ino} ${size} ${ctimeMs}`)
        .join();
    } catch (error) {
      return messageOf(error);
    }
  };
  return Object.values(FILE_FIELDS)
    .flatMap((field) => spec[field] ?? [])
    .concat(spec.ocsp?.responseFile ?? [], spec.ocsp?.issuerFile ?? [])
    .concat(spec.trustDomains?.flatMap(({ caFile }) => caFile ?? []) ?? [])
    .map(stamp)
    .join();
}

export class SecretRegistry extends Registry<'secret', Tls.Secret> {
  private readonly watched = new Map<string, { resource: ResourceOf<'secret'>; stamp: string }>();
  /** What each was made from. It is kept only for workers. */
  private readonly filesOf = new WeakMap<Tls.Secret, Files>();
  private timer: Timer | null = null;
  readonly provisions = new Map<string, Provision>();
  /** Those of the sources that a secret has named so far. */
  readonly runners = new Map<SourceField, SourceRunner>();
  private host: Host | null = null;
  private knownKeeper: CertificateKeeper | null = null;

  /** Without a driver it only checks. */
  constructor(
    secrets: Secrets,
    users: () => Iterable<User>,
    private readonly driver: Driver | null,
    private readonly allowedFolders: readonly string[],
  ) {
    super(
      'secret',
      secrets,
      (resource) => this.build(resource),
      users,
      (next, old) => {
        if (next === undefined && old !== undefined) this.provisions.delete(old.name);
      },
    );
  }

  /** Lets it order certificates and OCSP responses for an engine. */
  serve(engine: Engine, options: SourceOptions): void {
    this.host = { engine, options };
  }

  /** It is loaded by the first use. */
  get keeper(): CertificateKeeper {
    if (this.host === null) throw new Error('these secrets are only being checked');
    const { CertificateKeeper } = loadPart(() => import('../certificates/keeper.js'));
    this.knownKeeper ??= new CertificateKeeper(this.host.engine);
    return this.knownKeeper;
  }

  /** Throws if the resource may not name this path, which need not exist yet. */
  checkPath({ locate }: Pick<ResourceOf<'secret'>, 'locate'>, path: string): void {
    if (locate !== undefined) return;
    const roots = this.allowedFolders.map((root) => resolve(root));
    checkUnder(path, resolve(path), roots);
    checkUnder(path, realPathOf(resolve(path)), roots.map(realPathOf));
  }

  readerFor({ locate }: ResourceOf<'secret'>): ReadFile {
    return (path) => readFiles(path, locate ? null : this.allowedFolders);
  }

  /** As a worker is sent it. */
  withProvision(resource: ResourceOf<'secret'>): ResourceOf<'secret'> {
    const provision = this.provisions.get(resource.name);
    const secret = this.items.get(resource.name);
    const goodFiles = secret && this.filesOf.get(secret);
    if (provision === undefined && goodFiles === undefined) return resource;
    const spec: SentSpec = { ...resource.spec, provision, goodFiles };
    return { ...resource, spec };
  }

  /** Adds to what a stored secret has been provided with, or throws and changes nothing. */
  provide(name: string, change: Provision): void {
    const resource = this.host?.engine.store.get('secret', name);
    if (resource !== undefined) this.putWith(resource, change);
  }

  override put(resource: ResourceOf<'secret'>): void | Promise<void> {
    const { provision }: SentSpec = resource.spec;
    const runner = this.runnerFor(resource);
    // A worker is sent what the main process has admitted.
    if (runner === undefined || this.host?.engine.follows) return this.putWith(resource, provision);
    return runner.admit(resource).then((first) => this.putWith(resource, first));
  }

  override remove(name: string): void {
    super.remove(name);
    this.knownKeeper?.forget(name);
    for (const runner of this.runners.values()) runner.forget(name);
  }

  /** While its parts are awaited, what names it waits, or goes on with its earlier version. */
  protected override accept(name: string, secret: Tls.Secret): void {
    const earlier = this.items.get(name);
    if (!secret.isAwaited || this.driver === null) super.accept(name, secret);
    else if (earlier !== undefined) super.accept(name, earlier);
  }

  /** Undefined if the secret names no source, or is only being checked. */
  private runnerFor({ spec }: ResourceOf<'secret'>): SourceRunner | undefined {
    const { host, runners } = this;
    const field = sourceFieldOf(spec);
    if (field === undefined || host === null) return undefined;
    if (!runners.has(field)) runners.set(field, loadSource(field).start(host.engine, host.options));
    return runners.get(field);
  }

  private build(resource: ResourceOf<'secret'>): Tls.Secret {
    const { name } = resource;
    const provision = this.provisions.get(name) ?? {};
    const read = this.readerFor(resource);
    const files = new Map<string, Buffer>();
    try {
      const secret = compileSecret(resource, provision, (path) => {
        const content = read(path);
        files.set(path, content);
        return content;
      });
      if (files.size > 0 && this.host?.engine.workers) this.filesOf.set(secret, files);
      return secret;
    } catch (error) {
      // A new worker has no old copy to go on with, so it takes that of the main process.
      const { goodFiles }: SentSpec = resource.spec;
      if (goodFiles === undefined || this.items.has(name)) throw error;
      return compileSecret(resource, provision, (path) => goodFiles.get(path) ?? read(path));
    }
  }

  private putWith(resource: ResourceOf<'secret'>, change: Provision | undefined): void {
    const { name } = resource;
    const stamp = stampOf(resource);
    const before = this.provisions.get(name);
    if (change !== undefined) this.provisions.set(name, { ...before, ...change });
    try {
      void super.put(resource);
    } catch (error) {
      if (before === undefined) this.provisions.delete(name);
      else this.provisions.set(name, before);
      throw error;
    }
    this.follow(resource);
    if (this.driver === null || !this.items.has(name)) return;
    const { chain, expiresAt, isPlaceholder } = this.items.get(name) as Tls.Secret;
    if (chain.length > 0 && !isPlaceholder && expiresAt < Date.now()) {
      this.driver.diagnostics.warn(
        'tls',
        `secret "${name}": its certificate expired at ${new Date(expiresAt).toISOString()}`,
      );
    }
    if (stamp === '') this.watched.delete(name);
    else this.watched.set(name, { resource, stamp });
    if (this.watched.size > 0)
      this.timer ??= this.driver.clock.after(POLL_INTERVAL, () => this.poll());
  }

  /** Starts and ends the work that a new version asks for. */
  private follow(resource: ResourceOf<'secret'>): void {
    const { name, spec } = resource;
    const engine = this.host?.engine;
    if (engine === undefined) return;
    for (const runner of this.runners.values()) runner.follow(resource);
    const secret = this.items.get(name);
    if (engine.follows || secret === undefined) return;
    if (secret.stapleFault !== undefined && secret.staple === undefined)
      engine.diagnostics.warn(
        'ocsp',
        `secret "${name}": its response is not stapled: ${secret.stapleFault}`,
      );
    if (spec.ocsp?.update || this.knownKeeper) this.keeper.follow(resource, secret);
  }

  close(): void {
    for (const runner of this.runners.values()) runner.close();
    this.knownKeeper?.close();
    this.watched.clear();
    this.timer?.cancel();
  }

  /** A certificate and its key may change one after the other. The old pair serves until they match again. */
  private poll(): void {
    if (isJailed()) return;
    const { diagnostics, clock } = this.driver as Driver;
    for (const [name, entry] of [...this.watched]) {
      if (!this.items.has(name)) {
        this.watched.delete(name);
        continue;
      }
      const stamp = stampOf(entry.resource);
      if (stamp === entry.stamp) continue;
      entry.stamp = stamp;
      try {
        this.reload(entry.resource);
        if (this.host?.engine.store.get('secret', name)) this.follow(entry.resource);
        diagnostics.info('tls', `secret "${name}" has been read again`);
      } catch (error) {
        diagnostics.warn(
          'tls',
          `${describeRejection(rejectionOf(entry.resource, error))}; the old one stays`,
        );
      }
    }
    this.timer = this.watched.size === 0 ? null : clock.after(POLL_INTERVAL, () => this.poll());
  }
}
