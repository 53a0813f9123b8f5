// Lets a filter into only those streams for which a condition holds when the request reaches it.
import type { Condition } from '../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';

export function conditional(filter: Filter, holds: Condition): Filter {
  const attach = (): FilterHooks => {
    let hooks: FilterHooks | null = null;
    return {
      onRequest(stream: Stream) {
        hooks = holds(stream) ? filter.attach(stream) : null;
        return hooks?.onRequest?.(stream) ?? Verdict.Continue;
      },
      onAttempt: (stream, attempt) => hooks?.onAttempt?.(stream, attempt),
      onConnect: (stream, attempt) => hooks?.onConnect?.(stream, attempt),
      onAttemptEnd: (stream, attempt) => hooks?.onAttemptEnd?.(stream, attempt),
      onResponse: (stream) => hooks?.onResponse?.(stream) ?? Verdict.Continue,
      onSend: (stream) => hooks?.onSend?.(stream),
      onEnd: (stream) => hooks?.onEnd?.(stream),
    };
  };
  return { name: filter.name, events: filter.events, explains: filter.explains, attach };
}
