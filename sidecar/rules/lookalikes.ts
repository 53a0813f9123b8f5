// Keeps a client from passing, in another spelling or as a trailer, a field that a rule sets or removes.
import type { NameTest } from '../http/spellings.js';
import type { RuleContext } from './context.js';

/** One request's. */
export class Lookalikes {
  /** The names that rules have written, which are not the client's. */
  private readonly written: string[] = [];
  private readonly pending: NameTest[] = [];

  keep(name: string): void {
    this.written.push(name);
  }

  dropLater(isAlike: NameTest): void {
    this.pending.push(isAlike);
  }

  /** At the end of a rule set, so that each of its rules can read what the client sent. */
  drop(context: RuleContext): void {
    for (const isAlike of this.pending) {
      context.request?.headers.removeIf((name) => isAlike(name) && !this.written.includes(name));
      context.withholdTrailers?.(isAlike);
    }
    this.pending.length = 0;
  }
}

/** Null where rules act on one spelling. */
export function lookalikesOf(context: RuleContext): Lookalikes | null {
  if (context.listener.settings.literalHeaderRules) return null;
  return (context.state.lookalikes ??= new Lookalikes());
}
