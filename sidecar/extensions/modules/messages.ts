// Heads as a module sees them. Every change is checked, so that none can split a message or break its framing.
import type * as Api from '../../../api/module.js';
import { isFieldValue, isToken, type Headers } from '../../http/headers.js';
import { reasonFor, type RequestHead, type ResponseHead } from '../../http/message.js';
import { toByteString } from '../../net/latin1.js';
import { bounded, MUX_FIELDS } from '../../rules/actions/headers.js';
import { setTarget } from '../../rules/actions/rewrites.js';
import { fromBytes } from '../../rules/fetches/define.js';
import { checkText } from './values.js';

export type Transform = Parameters<Api.Message['transformBody']>[0];

function editableName(given: string): string {
  const name = checkText(given).toLowerCase();
  if (!isToken(name)) throw new Error(`"${name}" is not a header name`);
  if (MUX_FIELDS.has(name)) throw new Error(`the header "${name}" is the sidecar's to write`);
  return name;
}

function fieldValue(name: string, given: string): string {
  const value = bounded(toByteString(checkText(given)));
  if (!isFieldValue(value)) throw new Error(`the value for "${name}" has a control character`);
  return value;
}

export function checkStatus(status: number): number {
  if (Number.isInteger(status) && status >= 200 && status <= 599) return status;
  throw new Error('a status must be from 200 to 599');
}

export class HeadersView implements Api.Headers {
  readonly #headers: Headers;

  constructor(headers: Headers) {
    this.#headers = headers;
  }

  get(name: string): string | undefined {
    const value = this.#headers.get(name.toLowerCase());
    return value && fromBytes(value);
  }

  getAll(name: string): string[] {
    return this.#headers.getAll(name.toLowerCase()).map(fromBytes);
  }

  set(name: string, value: string): void {
    this.#headers.set(editableName(name), fieldValue(name, value));
  }

  append(name: string, value: string): void {
    this.#headers.add(editableName(name), fieldValue(name, value));
  }

  delete(name: string): void {
    this.#headers.remove(editableName(name));
  }

  *[Symbol.iterator](): Iterator<[string, string]> {
    const fields = [...this.#headers.fields];
    for (let i = 0; i < fields.length; i += 2) yield [fields[i], fromBytes(fields[i + 1])];
  }
}

export class RequestView implements Api.Request {
  readonly headers: HeadersView;
  readonly #head: RequestHead;

  constructor(
    head: RequestHead,
    readonly transformBody: (transform: Transform) => void,
  ) {
    this.#head = head;
    this.headers = new HeadersView(head.headers);
  }

  get method(): string {
    return this.#head.method;
  }

  set method(method: string) {
    if (!isToken(checkText(method)) || [method, this.method].includes('CONNECT'))
      throw new Error('a module cannot set that method');
    this.#head.method = method;
  }

  get target(): string {
    return fromBytes(this.#head.target);
  }

  set target(target: string) {
    setTarget(this.#head, toByteString(checkText(target)));
  }

  get path(): string {
    return fromBytes(this.#head.path);
  }

  get query(): string {
    return fromBytes(this.#head.query ?? '');
  }
}

export class ResponseView implements Api.Response {
  readonly headers: HeadersView;
  readonly #head: ResponseHead;

  constructor(
    head: ResponseHead,
    readonly transformBody: (transform: Transform) => void,
  ) {
    this.#head = head;
    this.headers = new HeadersView(head.headers);
  }

  get status(): number {
    return this.#head.status;
  }

  set status(status: number) {
    if (this.#head.tunnel) throw new Error('the status of a tunnel cannot be changed');
    this.#head.status = checkStatus(status);
    this.#head.reason = reasonFor(status);
  }
}
