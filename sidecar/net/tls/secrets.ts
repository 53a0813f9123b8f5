// The secrets in force, by name.
import type { Secret } from './secret.js';

export class Secrets extends Map<string, Secret> {
  /** Goes up at every change, so that what was made of them knows to look again. */
  version = 0;
  /** Is told when a secret has taken another's place, which a watched file does without any update. */
  onReplaced: (() => void) | null = null;

  /** Throws if it is not there. */
  need(name: string): Secret {
    const secret = this.get(name);
    if (secret === undefined) throw new Error(`there is no secret "${name}"`);
    return secret;
  }

  override set(name: string, secret: Secret): this {
    this.version++;
    if (this.has(name)) this.onReplaced?.();
    return super.set(name, secret);
  }
}
