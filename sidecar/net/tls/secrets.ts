// The secrets in force, by name.
import type { Secret } from './secret.js';

export class Secrets extends Map<string, Secret> {
  /** Goes up at every change, so that what was made of them knows to look again. */
  version = 0;

  /** Throws if it is not there. */
  need(name: string): Secret {
    const secret = this.get(name);
    if (secret === undefined) throw new Error(`there is no secret "${name}"`);
    return secret;
  }

  override set(name: string, secret: Secret): this {
    this.version++;
    return super.set(name, secret);
  }
}
