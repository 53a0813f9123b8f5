// A script with Envoy's API as a filter.
import type { Direction } from '../../../rules/context.js';
import { Verdict, type FilterHooks } from '../../../stream/filter.js';
import type { Stream } from '../../../stream/stream.js';
import type { Script } from '../script.js';
import { Ref } from '../vm/values.js';
import { ENVOY_PRELUDE } from './prelude.js';
import { clusterFetchOf } from './route.js';
import { Run } from './run.js';

type Callbacks = Record<Direction, Ref | null>;

/** The filter's part in one stream. */
class Instance implements FilterHooks {
  private run: Run | null = null;

  constructor(
    private readonly script: Script,
    private readonly callbacks: Callbacks,
    private readonly keepsRoute: boolean,
  ) {}

  onRequest(stream: Stream): Verdict {
    return this.begin(stream, 'request');
  }

  onResponse(stream: Stream): Verdict {
    return this.begin(stream, 'response');
  }

  /** The script also sees the proxy's own responses, which cannot be held. */
  onSend(stream: Stream): void {
    const callee = this.callbacks.response;
    if (callee === null || !stream.ownResponse || this.run?.direction === 'response') return;
    this.run?.job.cancel();
    this.run = new Run(this.script, callee, stream, 'response');
    this.run.advance();
  }

  onEnd(): void {
    this.run?.job.cancel();
  }

  private begin(stream: Stream, direction: Direction): Verdict {
    const callee = this.callbacks[direction];
    if (callee === null || stream[direction] === null) return Verdict.Continue;
    const goOn = (): void => {
      if (this.passes(run)) stream.resume();
    };
    const run = new Run(this.script, callee, stream, direction, () => stream.guard(goOn));
    this.run?.job.cancel();
    this.run = run;
    return this.passes(run) ? Verdict.Continue : Verdict.Pause;
  }

  private passes(run: Run): boolean {
    if (!run.advance()) return false;
    const { stream, direction, edited } = run;
    if (direction === 'response' || !edited || this.keepsRoute || !stream.reviewRoute())
      return true;
    // Only a pause that has taken effect makes the stream start again from routing.
    setImmediate(() => stream.guard(() => stream.resume()));
    return false;
  }
}

/** Sets the globals of a script that has not run yet. What it returns registers the filter, once the script has. */
export function prepare(script: Script, defaultCluster: string): () => void {
  const evaluate = (code: string): Ref | null => {
    const chunk = script.vm.compile(Buffer.from(code), '[prelude]');
    const result = script.call(chunk, [], Infinity, true);
    return result instanceof Ref ? result : null;
  };
  evaluate(ENVOY_PRELUDE);
  return () => {
    const callbacks = {
      request: evaluate('return rawget(_ENV, "envoy_on_request")'),
      response: evaluate('return rawget(_ENV, "envoy_on_response")'),
    };
    const route = evaluate('return rawget(_ENV, "envoy_on_route")');
    if (route !== null)
      script.keywords.set(
        `fetch lua.${script.name}`,
        clusterFetchOf(script, route, defaultCluster),
      );
    script.keywords.set(`filter lua.${script.name}`, {
      attach: (_, args) => new Instance(script, callbacks, args.includes('keep-route')),
    });
  };
}
