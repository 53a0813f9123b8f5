// A stream as a module sees it, with nothing of the engine's own objects in reach.
import type * as Api from '../../../api/module.js';
import { ownHead } from '../../http/message.js';
import type { RuleContext } from '../../rules/context.js';
import { readVariable, unsetVariable, writeVariable } from '../../rules/variables.js';
import type { Stream } from '../../stream/stream.js';
import { checkStatus, HeadersView, RequestView, ResponseView } from './messages.js';
import { bytesOf, checkText, fromModule, toModule } from './values.js';
import type { Visit } from './visit.js';

const MAX_TEXT = 1024;
const MAX_EVENT_ATTRIBUTES = 16;

function attributeOf(value: unknown): Api.AttributeValue {
  if (typeof value === 'boolean' || Number.isFinite(value)) return value as boolean | number;
  return String(value).slice(0, MAX_TEXT);
}

function spanOf(context: RuleContext): Api.Span {
  const nameOf = (name: string): string => checkText(name).slice(0, MAX_TEXT);
  return {
    get traceparent() {
      const { trace } = context as Partial<Stream>;
      return trace ? `00-${trace.traceId.padStart(32, '0')}-${trace.spanId}-01` : null;
    },
    setAttribute: (name, value) =>
      context.observer?.onAttribute?.(nameOf(name), attributeOf(value)),
    addEvent(name, attributes = {}) {
      const pairs = Object.entries(attributes)
        .slice(0, MAX_EVENT_ATTRIBUTES)
        .map(([key, value]) => [nameOf(key), attributeOf(value)]);
      context.observer?.onEvent?.(nameOf(name), Object.fromEntries(pairs));
    },
  };
}

export class StreamView implements Api.Stream {
  readonly #visit: Visit;
  readonly #context: RuleContext;

  constructor(visit: Visit) {
    this.#visit = visit;
    this.#context = visit.context;
  }

  get listener(): string {
    return this.#context.listener.name;
  }

  get cluster(): string | null {
    return this.#context.cluster?.name ?? null;
  }

  get source(): Api.Address {
    const { host, port } = this.#context.source;
    return { host, port };
  }

  get destination(): Api.Address {
    const { host, port } = this.#context.destination;
    return { host, port };
  }

  get request(): Api.Request | null {
    const head = this.#context.request;
    return head && new RequestView(head, (transform) => this.#visit.transform(head, transform));
  }

  get response(): Api.Response | null {
    const head = this.#context.response;
    return head && new ResponseView(head, (transform) => this.#visit.transform(head, transform));
  }

  get failure(): string | null {
    return this.#context.failure?.kind ?? null;
  }

  get span(): Api.Span {
    return spanOf(this.#context);
  }

  get signal(): AbortSignal {
    return this.#visit.signal;
  }

  getVariable(name: string): Api.Sample | undefined {
    const sample = readVariable(name)(this.#context);
    return sample === undefined ? undefined : toModule(sample);
  }

  setVariable(name: string, value: Api.Sample | undefined): void {
    const sample = fromModule(value);
    if (sample === undefined) unsetVariable(name)(this.#context);
    else writeVariable([name])(this.#context, sample);
  }

  respond(
    status: number,
    body: string | Uint8Array = '',
    fields: Readonly<Record<string, string>> = {},
  ): void {
    const head = ownHead(checkStatus(status));
    const headers = new HeadersView(head.headers);
    for (const [name, value] of Object.entries(fields)) headers.append(name, value);
    this.#visit.answer(head, bytesOf(body));
  }
}
