// What a dry run has found, as /explain gives it.

export interface Question {
  readonly url: string;
  readonly method?: string;
  /** Each is "name: value". */
  readonly headers?: readonly string[];
  /** The client's address, with or without a port. */
  readonly source?: string;
  /** The URI in the client's certificate, which is taken as trusted. It implies TLS. */
  readonly identity?: string;
  /** By default it is the one that has the URL's port, or the only one. */
  readonly listener?: string;
}

export interface Step {
  readonly kind: 'rule' | 'filter' | 'route';
  /** As in "listeners[in].http_request[0]". */
  readonly label: string;
  /** "file:line", for a rule from a file. */
  readonly place?: string;
  /** A rule's text, a route's name and target, or a filter's name. */
  readonly text: string;
  /** "skipped" is for a filter that cannot run without side effects. */
  result: 'matched' | 'not matched' | 'passed' | 'answered' | 'skipped';
  /** Why: each ACL that was tried with the values that it saw, or the test of a route that failed. */
  readonly reasons: string[];
  /** What it did to the request. */
  readonly changes: string[];
}

export interface Message {
  readonly method: string;
  readonly target: string;
  readonly headers: readonly (readonly [name: string, value: string])[];
}

export interface ServerSummary {
  readonly name: string;
  readonly address: string;
  /** "ready", "drain", "maint" or "down". */
  readonly status: string;
  readonly weight: number;
  /** The last check's status, as in "L7OK". */
  readonly check?: string;
}

export interface Explanation {
  readonly listener: string;
  /** The listeners whose chains have handed the connection to that one. */
  readonly via: readonly string[];
  readonly steps: readonly Step[];
  /** "forwarded" goes to a server, "answered" gets the proxy's own response, and "closed" gets none. */
  readonly outcome: 'forwarded' | 'answered' | 'closed';
  /** One sentence. */
  readonly summary: string;
  /** Of the proxy's own response. */
  readonly status?: number;
  readonly responseHeaders?: Message['headers'];
  readonly cluster?: string;
  /** Only if a rule, a cookie, a table or a hash decides it, or there is no other. */
  readonly server?: string;
  /** At most 100. */
  readonly servers: readonly ServerSummary[];
  /** As it is in the end. Credentials are redacted. */
  readonly request: Message;
}
