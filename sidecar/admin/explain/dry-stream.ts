// A real stream with nobody at either end. It stops where it would be given a server.
import type { RequestHead } from '../../http/message.js';
import type { Downstream } from '../../http/mux.js';
import type { Session } from '../../http/session.js';
import { Verdict, type Filter } from '../../stream/filter.js';
import type { Listener } from '../../stream/listener.js';
import { Stream } from '../../stream/stream.js';
import type { Recorder } from './recorder.js';
import type { Explanation } from './report.js';

export type Ending = Explanation['outcome'] | 'switched';

export class DryStream extends Stream {
  constructor(
    listener: Listener,
    session: Session,
    request: RequestHead | null,
    private readonly recorder: Recorder,
    private readonly onOver: (ending: Ending) => void,
  ) {
    const ignore = (): void => {};
    const downstream: Downstream = {
      session,
      startedAt: session.acceptedAt,
      bytesReceived: 0,
      bytesSent: 0,
      sendInterim: ignore,
      sendHead: () => onOver('answered'),
      data: ignore,
      end: ignore,
      pause: ignore,
      resume: ignore,
      setTimeout: ignore,
      release: () => onOver('closed'),
      abort: () => onOver('closed'),
      switchToHttp: () => onOver('switched'),
    };
    super(listener, downstream, request, request === null ? 'tcp' : 'http');
    this.observer = recorder;
  }

  override get dry(): boolean {
    return true;
  }

  protected override attach(filters: readonly Filter[]): void {
    const standIn = ({ name }: Filter): Filter => ({
      name: 'rules',
      attach: () => ({ onRequest: () => (this.recorder.skip(name), Verdict.Continue) }),
    });
    // Only the way in is run, since there is no response to go on with and no end to account for.
    const inward = (filter: Filter): Filter => ({
      name: filter.name,
      original: filter,
      attach(stream) {
        const hooks = filter.attach(stream);
        const onRequest = (): Verdict => hooks?.onRequest?.(stream) ?? Verdict.Continue;
        return { onRequest, onSend: () => hooks?.onSend?.(stream) };
      },
    });
    super.attach(filters.map((filter) => (filter.explains ? inward(filter) : standIn(filter))));
  }

  protected override forward(): void {
    this.onOver('forwarded');
  }
}
