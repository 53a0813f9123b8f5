// Runs the Secret resources, and follows the files that they name.
import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { join, resolve, sep } from 'node:path';
import { loadPart } from '../base/load.js';
import type { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { describeRejection, rejectionOf, within, type ResourceOf } from '../model/resource.js';
import type { Driver } from '../net/driver.js';
import type * as Tls from '../net/tls/secret.js';
import type { Secrets } from '../net/tls/secrets.js';
import { required } from './compile/fields.js';
import { Shelf, type User } from './library.js';

const POLL_INTERVAL = 1000;
const MAX_FILE_BYTES = 8 * 1024 * 1024;
const FILE_FIELDS = {
  certificateChain: 'certificateFile',
  privateKey: 'privateKeyFile',
  trustedCa: 'caFile',
  crl: 'crlFile',
} as const;

function filesAt(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path)
    .filter((name) => /^[^.].*\.(pem|crt|cer)$/.test(name))
    .map((name) => join(path, name));
}

/** `allowed` is null for a resource from the sidecar's own files. */
function readPem(path: string, allowed: readonly string[] | null): string {
  const check = (file: string, roots: readonly string[]): void => {
    if (allowed !== null && !roots.some((root) => `${file}${sep}`.startsWith(`${root}${sep}`)))
      throw new Error(`${path} is not under a folder that --secret-dir allows`);
  };
  // Checked before the file is touched, and again where its links lead.
  check(resolve(path), allowed?.map((root) => resolve(root)) ?? []);
  const texts = filesAt(path).map((file) => {
    check(realpathSync(file), allowed?.map((root) => realpathSync(root)) ?? []);
    const status = statSync(file);
    if (!status.isFile() || status.size > MAX_FILE_BYTES)
      throw new Error(`${file} is not a file of at most ${MAX_FILE_BYTES} bytes`);
    return readFileSync(file, 'latin1').replaceAll('\0', '');
  });
  return texts.join('\n');
}

function compileSecret(
  { spec, locate }: ResourceOf<'secret'>,
  allowed: readonly string[],
): Tls.Secret {
  const parts = Object.entries(FILE_FIELDS).map(([part, field]) => {
    const path = spec[field];
    return [
      part,
      path === undefined
        ? spec[part as keyof typeof FILE_FIELDS]
        : within([field], () => readPem(path, locate ? null : allowed)),
    ];
  });
  return new (loadPart<typeof Tls>('net/tls/secret.js').Secret)(
    required(['name'], spec.name),
    Object.fromEntries(parts),
  );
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
    .map(stamp)
    .join();
}

export class SecretShelf extends Shelf<'secret', Tls.Secret> {
  private readonly watched = new Map<string, { resource: ResourceOf<'secret'>; stamp: string }>();
  private timer: Timer | null = null;

  /** Without a driver it only checks. */
  constructor(
    secrets: Secrets,
    users: () => Iterable<User>,
    private readonly driver: Driver | null,
    allowedFolders: readonly string[],
  ) {
    super('secret', secrets, (resource) => compileSecret(resource, allowedFolders), users);
  }

  override put(resource: ResourceOf<'secret'>): void {
    const { name } = resource;
    const stamp = stampOf(resource);
    void super.put(resource);
    if (this.driver === null) return;
    const { chain, expiresAt } = this.items.get(name) as Tls.Secret;
    if (chain.length > 0 && expiresAt < Date.now()) {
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

  close(): void {
    this.watched.clear();
    this.timer?.cancel();
  }

  /** A certificate and its key may change one after the other. The old pair serves until they match again. */
  private poll(): void {
    const { diagnostics, clock } = this.driver as Driver;
    for (const [name, entry] of [...this.watched]) {
      const stamp = stampOf(entry.resource);
      if (!this.items.has(name)) this.watched.delete(name);
      if (stamp === entry.stamp || !this.items.has(name)) continue;
      entry.stamp = stamp;
      try {
        this.reload(entry.resource);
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
