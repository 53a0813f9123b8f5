// Keeps ACME account keys and issued certificates under the state folder.
import { createHash, generateKeyPairSync } from 'node:crypto';
import { join } from 'node:path';
import { messageOf } from '../../base/diagnostics.js';
import { readSealed, writeSealed } from '../../base/sealed-file.js';
import { Secret } from '../../net/tls/secret.js';
import type { Issued } from './provision.js';

const FORMAT = 1;

type Kind = 'account' | 'certificate';

/** Without a folder it keeps nothing beyond the process. */
export class Archive {
  private readonly accounts = new Map<string, Promise<string>>();

  constructor(private readonly stateDir: string | undefined) {}

  certificate(secret: string): Promise<Issued | undefined> {
    return this.read<Issued>('certificate', secret, (issued) => new Secret(secret, issued));
  }

  keep(secret: string, issued: Issued): Promise<void> {
    return this.write('certificate', secret, issued);
  }

  /** One for each directory, made at its first use. One that cannot be read is never replaced. */
  accountKey(directory: string): Promise<string> {
    const key = this.accounts.get(directory) ?? this.openAccount(directory);
    this.accounts.set(directory, key);
    key.catch(() => this.accounts.delete(directory));
    return key;
  }

  private async openAccount(directory: string): Promise<string> {
    const kept = await this.read<{ privateKey: string }>('account', directory);
    if (kept !== undefined) return kept.privateKey;
    const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const privateKey = pair.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
    await this.write('account', directory, { privateKey });
    return privateKey;
  }

  private fileOf(kind: Kind, name: string): string | undefined {
    const hash = createHash('sha256').update(name).digest('hex').slice(0, 32);
    return this.stateDir && join(this.stateDir, 'acme', `${kind}-${hash}.jsonl`);
  }

  private async read<T>(
    kind: Kind,
    name: string,
    check?: (value: T) => unknown,
  ): Promise<T | undefined> {
    const file = this.fileOf(kind, name);
    if (!file) return undefined;
    try {
      const [, line] = await readSealed(file, FORMAT, `an ACME ${kind}`);
      const value = JSON.parse(line) as T;
      check?.(value);
      return value;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
      throw new Error(`${file} cannot be read: ${messageOf(error)}`, { cause: error });
    }
  }

  private async write(kind: Kind, name: string, value: object): Promise<void> {
    const file = this.fileOf(kind, name);
    const lines = [{ format: FORMAT, [kind]: name }, value].map(
      (one) => `${JSON.stringify(one)}\n`,
    );
    if (file) await writeSealed(file, lines);
  }
}
