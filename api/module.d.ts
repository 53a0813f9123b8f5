// The interface between Pillion and a user's module. It has only types, and it stays compatible between releases.

/**
 * What a module's file exports as its default, unless that is a {@link Setup}.
 *
 * A module is trusted code: it runs in the sidecar's process, on the thread that carries all traffic.
 * Whatever it throws or rejects with is logged with its file and line, and fails that one stream with 500.
 *
 * @example
 * import type { Module } from 'pillion/module';
 *
 * export default {
 *   filter: {
 *     onResponse: (stream) => stream.response?.headers.set('x-cluster', stream.cluster ?? ''),
 *   },
 * } satisfies Module;
 */
export interface Module {
  /** Runs where a list of filters has `module: { name: MODULE }`. */
  readonly filter?: Filter;
  /** Each is the action `js.MODULE.NAME ARGUMENT...` in rules. */
  readonly actions?: Readonly<Record<string, Action>>;
  /** Each is the fetch `js.MODULE.NAME(ARGUMENT,...)` in conditions and formats. */
  readonly fetches?: Readonly<Record<string, Fetch>>;
  /** Each is the converter `js.MODULE.NAME(ARGUMENT,...)`. */
  readonly converters?: Readonly<Record<string, Converter>>;
  /**
   * Runs once this version has been replaced or deleted and its last stream has ended. Stop timers and close
   * connections here. A sidecar that exits does not wait for it.
   */
  close?(): void | Promise<void>;
}

/**
 * A default export that makes the module. It runs once for each version in each process, before any stream
 * meets that version. If it throws, or takes more than five seconds, the version is refused and the last
 * good one keeps serving.
 */
export type Setup = (host: Host) => Module | Promise<Module>;

/** What the sidecar gives to a {@link Setup}. */
export interface Host {
  /** The resource's `config`. */
  readonly config: Readonly<Record<string, string | undefined>>;
  /** Writes to the sidecar's own log, with the module's name. */
  log(level: 'debug' | 'info' | 'warn' | 'error', message: string): void;
}

/**
 * Requests pass a list of filters in order, and responses in reverse. While a hook's promise is pending, its
 * message waits and other streams go on. After the module's `timeout`, the stream fails.
 */
export interface Filter {
  /** The request's head has arrived, or a TCP session has begun. */
  onRequest?(stream: Stream): void | Promise<void>;
  /** A server's final head has arrived, or a TCP session is connected. Not for the sidecar's own refusals. */
  onResponse?(stream: Stream): void | Promise<void>;
  /** The stream is over. Runs exactly once, however it ended, and nothing waits for it. */
  onEnd?(stream: Stream): void | Promise<void>;
}

/**
 * Each argument is a format, such as `%[src]`, and comes evaluated. The next rule waits for a promise, as
 * for a hook's. Rules in `http_after_response` cannot wait, so there a promise is an error.
 */
export type Action = (stream: Stream, ...args: string[]) => void | Promise<void>;

/** Gives a sample at once, or undefined for none. It should change nothing, as `pillion explain` runs it too. */
export type Fetch = (stream: Stream, ...args: string[]) => Sample | undefined;

/** As a {@link Fetch}, from the sample before it. It is not called if there is none. */
export type Converter = (input: Sample, ...args: string[]) => Sample | undefined;

/** A value of the rule language. A number is an integer, and an IP address is a string. */
export type Sample = string | number | bigint | boolean | Uint8Array;

/**
 * One request and its response, or one TCP session. Every call for one stream gets the same object, so it
 * can be the key of a WeakMap that has your own state. All text is read and written as UTF-8.
 */
export interface Stream {
  /** The listener's name. */
  readonly listener: string;
  /** The cluster's name, or null until one is chosen. */
  readonly cluster: string | null;
  /** The client's address. */
  readonly source: Address;
  /** The address that the client connected to. */
  readonly destination: Address;
  /** Null in a TCP session, and for a request too malformed to have a head. */
  readonly request: Request | null;
  /** Null until there is a final response, and in a TCP session. */
  readonly response: Response | null;
  /** Why the stream has failed, in the word that logs use, such as "connect_timeout"; or null. */
  readonly failure: string | null;
  /** The span of the hook or the rule set that is running. */
  readonly span: Span;
  /** Aborts when the stream ends, by a timeout too. Give it to `fetch`, so that no work outlives its stream. */
  readonly signal: AbortSignal;
  /** A variable of the rule language, such as "txn.user". By these, rules hand over whatever they can fetch. */
  getVariable(name: string): Sample | undefined;
  /** Undefined removes it. */
  setVariable(name: string, value: Sample | undefined): void;
  /**
   * Answers in place of any server, once the running `onRequest`, `onResponse` or action is done. A TCP
   * session is closed instead.
   *
   * @param status From 200 to 599.
   */
  respond(
    status: number,
    body?: string | Uint8Array,
    headers?: Readonly<Record<string, string>>,
  ): void;
}

export interface Address {
  /** An IP address, or the path of a Unix socket. */
  readonly host: string;
  readonly port: number;
}

/** A change to a head has its effect until the head is sent on. */
export interface Message {
  readonly headers: Headers;
  /**
   * Passes the body through `transform`, piece by piece as it comes, and sends on what that returns.
   * It is called a last time with no bytes and `last` true. The pieces are yours to keep, and it is for you to
   * limit how much you keep. They are as sent, so perhaps compressed.
   *
   * Call it from the hook or action that has this message. It does nothing if there is no body.
   */
  transformBody(
    transform: (piece: Uint8Array, last: boolean) => Uint8Array | string | undefined,
  ): void;
}

export interface Request extends Message {
  /** It cannot be changed to or from CONNECT. */
  method: string;
  /** As sent: usually "/path?query". What cannot stand in a target is percent-encoded when you set it. */
  target: string;
  /** The target's path, not decoded. */
  readonly path: string;
  /** What follows the question mark, not decoded; or "". */
  readonly query: string;
}

export interface Response extends Message {
  /** From 200 to 599. That of a tunnel cannot be changed. */
  status: number;
}

/**
 * Names are in any case. HTTP/2's `:authority` is `host`. A change throws if the name or the value is not valid
 * in HTTP, or if the field is about framing or the connection, as Content-Length and Upgrade are.
 */
export interface Headers extends Iterable<[name: string, value: string]> {
  /** The first field of that name. */
  get(name: string): string | undefined;
  getAll(name: string): string[];
  /** Replaces every field of that name. */
  set(name: string, value: string): void;
  append(name: string, value: string): void;
  delete(name: string): void;
}

export type AttributeValue = string | number | boolean;

/**
 * Its methods do nothing if the stream is not traced. Where filters have no spans of their own, they write to the
 * stream's. A stream takes 64 attributes and events in all; text is cut at 1,024 characters.
 */
export interface Span {
  /** The W3C header that makes a call of your own a part of the trace. Null if the stream is not sampled. */
  readonly traceparent: string | null;
  setAttribute(name: string, value: AttributeValue): void;
  addEvent(name: string, attributes?: Readonly<Record<string, AttributeValue>>): void;
}
