// Holds a TCP session until its TLS hello is whole, for routes that go by that.
import { parseHello } from '../net/tls/hello.js';
import { Verdict, type Filter, type FilterHooks } from './filter.js';
import type { Stream } from './stream.js';

export class HelloFilter implements Filter, FilterHooks {
  readonly name = 'hello';

  constructor(private readonly delay: number) {}

  attach(stream: Stream): FilterHooks | null {
    return stream.mode === 'tcp' && stream.session.socket.tls === null ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    const deadline = stream.openedAt + this.delay;
    const { bytes, complete } = stream.payload('request');
    if (complete || stream.clock.now >= deadline || parseHello(bytes) !== 'incomplete')
      return Verdict.Continue;
    stream.awaitPayload(deadline, () => {
      if (this.onRequest(stream) === Verdict.Continue) stream.resume();
    });
    return Verdict.Pause;
  }
}
