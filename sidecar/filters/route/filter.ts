// What a route itself does to a stream, once its filters have let the request pass.
import { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { Route, WeightedCluster } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { Slot } from '../../rules/slot.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { compileEdits, editableName, editOwnResponse, type Edits } from '../header-edits.js';
import type { FilterSite } from '../kind.js';
import { ANSWERED_PREFLIGHT } from '../preflight.js';
import { compileRedirect, compileResponse, type Answer } from './answers.js';
import { compileHashKeys, giveCookies } from './hash-keys.js';
import { checkHost, Rewriter } from './rewrite.js';

/** The response is the route's own answer. */
const ANSWERED = new Slot<true>();

/** What differs between the clusters of one route. */
interface Destination {
  readonly editRequest: Edits | null;
  readonly editResponse: Edits | null;
  readonly host: string | undefined;
  readonly missing: Failure | null;
}

function compileMissing(field: FieldPath, status: number | undefined, name = ''): Failure | null {
  if (status === undefined) return null;
  if (status < 400 || status > 599)
    throw new FieldError([...field, 'missingStatus'], 'must be from 400 to 599');
  return new Failure('no_cluster', `there is no cluster ${name}`, 'unsent', status);
}

function compileDestination(spec: WeightedCluster, index: number, site: FilterSite): Destination {
  const { name, host, missingStatus, requestHeaders, responseHeaders } = spec;
  const field = ['clusters', index];
  return {
    editRequest: compileEdits([...field, 'requestHeaders'], requestHeaders, 'request', site),
    editResponse: compileEdits([...field, 'responseHeaders'], responseHeaders, 'response', site),
    host: host && checkHost([...field, 'host'], host),
    missing: compileMissing(field, missingStatus, name),
  };
}

function compileAnswer({ redirect, respond }: Route): Answer | null {
  if (redirect !== undefined) return within(['redirect'], () => compileRedirect(redirect));
  return respond === undefined ? null : within(['respond'], () => compileResponse(respond));
}

export class RouteFilter implements Filter, FilterHooks {
  readonly name = 'route';
  readonly explains = true;
  private readonly destinations: readonly Destination[];
  /** For a request whose header names no cluster. */
  private readonly unnamed: Failure | null;
  private readonly answer: Answer | null;
  private readonly editRequest: Edits | null;
  private readonly editResponse: Edits | null;
  private readonly rewriter: Rewriter;
  private readonly hashKey: ((stream: Stream) => string) | null;
  private readonly attemptHeader: string | undefined;
  private readonly attemptsHeader: string | undefined;
  private readonly timeoutHeader: string | undefined;

  constructor(spec: Route, site: FilterSite) {
    const { clusters = [], rewrite = {}, hashKeys, attemptHeader, attemptsResponseHeader } = spec;
    this.destinations = clusters.map((share, index) => compileDestination(share, index, site));
    this.unnamed = compileMissing([], spec.missingStatus, 'of that name');
    this.answer = compileAnswer(spec);
    this.editRequest = compileEdits(['requestHeaders'], spec.requestHeaders, 'request', site);
    this.editResponse = compileEdits(['responseHeaders'], spec.responseHeaders, 'response', site);
    this.rewriter = within(['rewrite'], () => new Rewriter(rewrite));
    this.hashKey = hashKeys === undefined ? null : compileHashKeys(hashKeys);
    this.attemptHeader = attemptHeader && editableName(['attemptHeader'], attemptHeader);
    this.attemptsHeader =
      attemptsResponseHeader && editableName(['attemptsResponseHeader'], attemptsResponseHeader);
    this.timeoutHeader =
      spec.timeoutRetryHeader && editableName(['timeoutRetryHeader'], spec.timeoutRetryHeader);
  }

  attach(): FilterHooks {
    return this;
  }

  private destinationOf({ share }: Stream): Destination | undefined {
    return this.destinations.length === 0 ? undefined : this.destinations[share?.index ?? 0];
  }

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    const destination = this.destinationOf(stream);
    const missing = stream.cluster === null ? (destination?.missing ?? this.unnamed) : null;
    if (missing !== null) {
      stream.fail(missing);
      return Verdict.Continue;
    }
    if (request !== null) {
      destination?.editRequest?.(stream, request.headers);
      this.editRequest?.(stream, request.headers);
      this.rewriter.apply(request, destination?.host);
      if (this.answer !== null) this.giveAnswer(stream, request, this.answer);
    }
    if (this.hashKey !== null && stream.cluster?.settings.balance.byRoute === true)
      stream.hashKey = this.hashKey(stream);
    return Verdict.Continue;
  }

  private giveAnswer(stream: Stream, request: RequestHead, answer: Answer): void {
    if (this.editResponse !== null) stream.state.set(ANSWERED, true);
    answer(stream, request);
  }

  onAttempt({ request }: Stream, { number, previous }: ServerAttempt): void {
    if (this.timeoutHeader && previous !== null)
      request?.headers.set(this.timeoutHeader, String(previous.failure?.kind === 'server_timeout'));
    if (this.attemptHeader) request?.headers.set(this.attemptHeader, String(number));
  }

  onSend(stream: Stream): void {
    const { response, attempt } = stream;
    if (response === null || stream.ruleState?.get(ANSWERED_PREFLIGHT)) return;
    const { headers } = response;
    if (this.attemptsHeader && attempt !== null)
      headers.set(this.attemptsHeader, String(attempt.number));
    if (this.hashKey !== null) giveCookies(stream, headers);
    if (!stream.ownResponse || stream.replyStyle === null) return this.edit(stream, headers);
    // In Envoy, a route that answers by itself changes no reply that a filter has given in its place.
    if (this.answer === null || stream.ruleState?.get(ANSWERED))
      editOwnResponse(stream, headers, () => this.edit(stream, headers));
  }

  private edit(stream: Stream, headers: Headers): void {
    this.destinationOf(stream)?.editResponse?.(stream, headers);
    this.editResponse?.(stream, headers);
  }
}
