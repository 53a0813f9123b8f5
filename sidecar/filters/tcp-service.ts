// Answers TCP sessions in a server's place: with a fixed text, or with what the client sends.
import type { Applet } from '../http/mux.js';
import type { TcpService } from '../model/generated/types.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { FilterKind } from './kind.js';

class Echo implements Applet {
  private isBlocked = false;

  constructor(private readonly stream: Stream) {}

  data(buffer: Buffer, start: number, end: number): void {
    this.stream.onResponseData(buffer, start, end);
  }

  end(): void {
    this.stream.onResponseEnd(null);
  }

  /** A client that does not read is not read either. */
  pause(): void {
    if (!this.isBlocked) this.stream.holdPayload('request');
    this.isBlocked = true;
  }

  resume(): void {
    const wasBlocked = this.isBlocked;
    this.isBlocked = false;
    if (wasBlocked) this.stream.releasePayload('request');
  }
}

const DISCARD: Applet = { data() {}, end() {}, pause() {}, resume() {} };

function greet(stream: Stream, text: Buffer): Applet {
  // The session takes a response only once it has its applet.
  queueMicrotask(() =>
    stream.guard(() => {
      stream.onResponseData(text, 0, text.length);
      stream.onResponseEnd(null);
    }),
  );
  return DISCARD;
}

class Service implements Filter, FilterHooks {
  constructor(
    readonly name: string,
    private readonly start: (stream: Stream) => Applet,
  ) {}

  attach(stream: Stream): FilterHooks | null {
    return stream.mode === 'tcp' ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    stream.state.applet ??= () => this.start(stream);
    return Verdict.Continue;
  }
}

export const create: FilterKind<TcpService> = ({ echo, text }, { name }) => {
  if (echo) return new Service(name, (stream) => new Echo(stream));
  const bytes = Buffer.from(text ?? '');
  return new Service(name, (stream) => greet(stream, bytes));
};
