// Prints each of its callbacks, and can chop payload up, to debug other filters and peers.
import type { Headers } from '../http/headers.js';
import type { BodySink } from '../http/mux.js';
import type { Trace } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import type { Direction } from '../rules/context.js';
import { Verdict, type Attempt, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import type { FilterKind } from './kind.js';
import { HeldBody } from './pacing/held-body.js';

const BYTES_PER_LINE = 16;

function dumpLine(bytes: Buffer, offset: number): string {
  const hex = bytes.toString('hex').replace(/../g, '$& ');
  const text = bytes.toString('latin1').replace(/[^ -~]/g, '.');
  return `${offset.toString(16).padStart(6, '0')}  ${hex.padEnd(3 * BYTES_PER_LINE)} |${text}|`;
}

/** Queries and the values of fields are left out, as they may be secrets. */
class Tracer implements FilterHooks {
  constructor(
    private readonly name: string,
    private readonly spec: Trace,
    private readonly stream: Stream,
  ) {
    this.say(`attach listener=${stream.listener.name} mode=${stream.mode}`);
  }

  onRequest({ request }: Stream): Verdict {
    this.say(request ? `request ${request.method} ${request.path}` : 'request');
    this.stream.transformRequestBody((next) => this.watch('request', next));
    return Verdict.Continue;
  }

  onAttempt(_: Stream, { number, server }: Attempt): void {
    this.say(`attempt ${number} server=${server.name}`);
  }

  onConnect(_: Stream, { number, reused }: Attempt): void {
    this.say(`connect ${number} reused=${reused}`);
  }

  onAttemptEnd(_: Stream, { number, failure }: Attempt): void {
    this.say(`attempt-end ${number} ${failure?.kind ?? 'ok'}`);
  }

  onResponse({ response }: Stream): Verdict {
    this.say(response ? `response ${response.status}` : 'response');
    if (response === null) this.watchResponse();
    return Verdict.Continue;
  }

  onSend({ response }: Stream): void {
    this.say(`send ${response?.status}`);
    this.watchResponse();
  }

  onEnd({ failure }: Stream): void {
    this.say(`end ${failure?.kind ?? 'ok'}`);
  }

  private say(text: string): void {
    const { listener, id } = this.stream;
    if (!this.spec.quiet) listener.diagnostics.info('filter', `[${this.name}] #${id} ${text}`);
  }

  private watchResponse(): void {
    this.stream.transformResponseBody((next) => this.watch('response', next));
  }

  private watch(direction: Direction, next: BodySink): BodySink {
    let offset = 0;
    const printer: BodySink = {
      data: (buffer, start, end) => {
        this.say(`${direction}-data ${end - start}`);
        if (this.spec.hexdump) this.dump(buffer.subarray(start, end), offset);
        offset += end - start;
        next.data(buffer, start, end);
      },
      end: (trailers: Headers | null) => {
        this.say(`${direction}-end trailers=${trailers?.count ?? 0}`);
        next.end(trailers);
      },
    };
    const { randomForwarding, maxForward } = this.spec;
    return randomForwarding || maxForward ? this.chop(direction, printer) : printer;
  }

  private dump(bytes: Buffer, offset: number): void {
    for (let at = 0; at < bytes.length; at += BYTES_PER_LINE)
      this.say(dumpLine(bytes.subarray(at, at + BYTES_PER_LINE), offset + at));
  }

  private chop(direction: Direction, next: BodySink): BodySink {
    const { randomForwarding, maxForward = Infinity } = this.spec;
    const held = new HeldBody(this.stream, direction, next);
    const passSome = (): void => {
      if (this.stream.over) return;
      const most = Math.min(held.length, maxForward);
      const count = randomForwarding ? 1 + Math.floor(Math.random() * most) : most;
      if (count < held.length) setImmediate(passSome);
      held.pass(count);
    };
    return {
      data(buffer, start, end) {
        if (held.length === 0 && start < end) setImmediate(passSome);
        held.keep(buffer, start, end);
      },
      end: (trailers) => held.end(trailers),
    };
  }
}

export const create: FilterKind<Trace> = (spec, { name, local }) => {
  if (spec.hexdump && !local)
    throw new FieldError(
      ['hexdump'],
      "reveals payload, so only the sidecar's own files may set it",
    );
  return { name, attach: (stream: Stream) => new Tracer(name, spec, stream) };
};
