// Runs a listener's or a cluster's rule sets at the hooks of a filter.
import { Outcome, type RuleSets } from '../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from './filter.js';
import type { Stream } from './stream.js';

export class RulesFilter implements Filter, FilterHooks {
  readonly name = 'rules';

  constructor(private readonly rules: RuleSets) {}

  attach(): FilterHooks {
    return this;
  }

  onRequest(stream: Stream): Verdict {
    const passed = this.rules.requestContent(stream) !== Outcome.Stop;
    if (passed && stream.request !== null) this.rules.request(stream);
    return Verdict.Continue;
  }

  onResponse(stream: Stream): Verdict {
    if (this.rules.responseContent(stream) !== Outcome.Stop) this.rules.response(stream);
    return Verdict.Continue;
  }

  /** An `allow` in the cluster's rules, which come first, skips the listener's too. */
  onSend(stream: Stream): void {
    if (stream.responseAllowed) return;
    stream.responseAllowed = this.rules.afterResponse(stream) === Outcome.Allow;
  }
}
