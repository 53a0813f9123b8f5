// Runs a listener's or a cluster's rule sets at the hooks of a filter.
import { Outcome, type RuleSets, type Step } from '../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from './filter.js';
import type { Stream } from './stream.js';

function run(stream: Stream, sets: readonly Step[], from: number): Verdict {
  for (let i = from; i < sets.length; i++) {
    const outcome = sets[i](stream);
    if (outcome === Outcome.Stop) break;
    if (outcome === Outcome.Wait) return runLater(stream, sets, i);
  }
  return Verdict.Continue;
}

function runLater(stream: Stream, sets: readonly Step[], from: number): Verdict {
  stream.awaitPayload(stream.state.deadline, () => {
    if (run(stream, sets, from) === Verdict.Continue) stream.resume();
  });
  return Verdict.Pause;
}

export class RulesFilter implements Filter, FilterHooks {
  readonly name = 'rules';
  readonly explains = true;

  constructor(private readonly rules: Pick<RuleSets, 'request' | 'response' | 'afterResponse'>) {}

  attach(): FilterHooks {
    return this;
  }

  onRequest(stream: Stream): Verdict {
    return run(stream, this.rules.request, 0);
  }

  onResponse(stream: Stream): Verdict {
    return run(stream, this.rules.response, 0);
  }

  /** An `allow` in the cluster's rules, which come first, skips the listener's too. */
  onSend(stream: Stream): void {
    // As in HAProxy, the answer to what could not be parsed as a request passes no rule.
    if (stream.request === null) return;
    this.rules.afterResponse(stream);
  }
}
