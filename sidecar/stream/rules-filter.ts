// Runs a listener's or a cluster's rule sets at the hooks of a filter.
import { Outcome, type RuleSets } from '../rules/context.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from './filter.js';
import type { Stream } from './stream.js';

export class RulesFilter implements Filter, FilterHooks {
  readonly name = 'rules';

  constructor(private readonly rules: RuleSets) {}

  attach(stream: FilterStream): FilterHooks | null {
    return stream.mode === 'http' ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    this.rules.request(stream);
    return Verdict.Continue;
  }

  onResponse(stream: Stream): Verdict {
    this.rules.response(stream);
    return Verdict.Continue;
  }

  /** An `allow` in the cluster's rules, which come first, skips the listener's too. */
  onSend(stream: Stream): void {
    if (stream.responseAllowed) return;
    stream.responseAllowed = this.rules['after-response'](stream) === Outcome.Allow;
  }
}
