// Envoy's choice of what to compress. Each of its filters offers one coding, and the client's order decides among them.
import { trimBlanks, type Headers } from '../../http/headers.js';
import type { RequestHead, ResponseHead } from '../../http/message.js';
import type { Compression, TextMatch } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { Slot } from '../../rules/slot.js';
import type { Stream } from '../../stream/stream.js';
import { anyMatch } from '../fields.js';
import { TOKENS, type Algorithm } from './algorithms.js';
import { addVary, itemsOf, type Chooser } from './negotiation.js';

type Head = RequestHead | ResponseHead;

/** The filters that the request has passed, in order. */
const OFFERS = new Slot<EnvoyChooser[]>();

function typeTest(field: FieldPath, types: readonly TextMatch[] = []): (head: Head) => boolean {
  const isListed = anyMatch(field, types);
  return ({ headers }) => {
    const type = headers.get('content-type');
    return type === undefined || isListed(trimBlanks(type.split(';')[0]));
  };
}

function isShort({ headers }: Head, minBytes = 0): boolean {
  return Number(headers.get('content-length') ?? Infinity) < minBytes;
}

/** An item whose weight is no number is left out. */
function weightsOf(accepted: string): [token: string, weight: number][] {
  const items = accepted.split(',').map((item): [string, number] => {
    const weight = /^[^;]*;\s*q\s*=(.*)$/i.exec(item)?.[1] ?? '1';
    return [trimBlanks(item.split(';')[0]), trimBlanks(weight) === '' ? NaN : Number(weight)];
  });
  return items.filter(([, weight]) => !Number.isNaN(weight));
}

function chosenAmong(offers: readonly EnvoyChooser[], accepted: string): string | undefined {
  const weights = weightsOf(accepted);
  const isRefused = (token: string): boolean =>
    weights.some(([one, weight]) => one === token && weight === 0);
  const open = offers.filter(({ token }) => !isRefused(token));
  let [best, most] = ['identity', 0];
  for (const [token, weight] of weights) {
    const offer = open.find((one) => one.token === token);
    if (offer === undefined && token !== 'identity' && token !== '*') continue;
    if (weight > most || (weight === most && offer?.preferred)) [best, most] = [token, weight];
  }
  return best === '*' ? open.at(0)?.token : best;
}

export class EnvoyChooser implements Chooser {
  readonly token: string;
  readonly preferred: boolean;
  private readonly algorithm: Algorithm | undefined;
  private readonly hasResponseType: (head: Head) => boolean;
  private readonly hasRequestType: (head: Head) => boolean;

  constructor(
    private readonly spec: Compression,
    algorithms: readonly Algorithm[],
  ) {
    const { asEnvoy = {} } = spec;
    if (algorithms.length > 1)
      throw new FieldError(['algorithms'], 'can be only one with as_envoy');
    if (spec.types ?? spec.requests?.types)
      throw new FieldError(['asEnvoy'], 'has lists of its own in the place of "types"');
    this.algorithm = algorithms.at(0);
    this.token = this.algorithm === undefined ? '' : TOKENS[this.algorithm];
    this.preferred = asEnvoy.preferred === true;
    this.hasResponseType = typeTest(['asEnvoy', 'responseTypes'], asEnvoy.responseTypes);
    this.hasRequestType = typeTest(['asEnvoy', 'requestTypes'], asEnvoy.requestTypes);
  }

  forRequest(request: RequestHead): boolean {
    const { requests } = this.spec;
    if (!requests || request.bodyLength === 0 || request.headers.has('content-encoding'))
      return false;
    return this.hasRequestType(request) && !isShort(request, requests.minBytes);
  }

  offer(stream: Stream): ReturnType<Chooser['offer']> {
    const { headers } = stream.request as RequestHead;
    const accepted = headers.getAll('accept-encoding').join(',');
    const offers = stream.state.get(OFFERS) ?? stream.state.set(OFFERS, []);
    if (this.algorithm !== undefined) offers.push(this);
    return (response) => this.forResponse(response, accepted, offers);
  }

  markVariant({ headers }: ResponseHead): void {
    const tag = headers.get('etag');
    if (tag === undefined || /^w\//i.test(tag)) return;
    if (this.spec.asEnvoy?.weakenTags) headers.set('etag', `W/${tag}`);
    else headers.remove('etag');
  }

  private forResponse(
    response: ResponseHead,
    accepted: string,
    offers: readonly EnvoyChooser[],
  ): Algorithm | null {
    const { headers } = response;
    if (this.algorithm === undefined || response.tunnel || response.codings !== '') return null;
    if (headers.has('content-encoding')) return null;
    if (itemsOf(headers, 'cache-control').includes('no-transform')) return null;
    const obstacle = this.obstacleIn(response);
    if (obstacle !== null) {
      this.report(headers, obstacle);
      return null;
    }
    addVary(headers);
    const rivals = offers.filter((one) => one.hasResponseType(response));
    if (response.bodyLength === 0 || chosenAmong(rivals, accepted) !== this.token) return null;
    this.report(headers, `Compressed;OriginalLength=${headers.get('content-length') ?? ''}`);
    return this.algorithm;
  }

  private obstacleIn(response: ResponseHead): string | null {
    const { minBytes, skipTagged, asEnvoy = {} } = this.spec;
    if (isShort(response, minBytes)) return 'ContentLengthTooSmall';
    if (!this.hasResponseType(response)) return 'ContentTypeNotAllowed';
    if (skipTagged && !asEnvoy.weakenTags && response.headers.has('etag')) return 'EtagNotAllowed';
    return asEnvoy.skipStatuses?.includes(response.status) ? 'StatusCodeNotAllowed' : null;
  }

  private report(headers: Headers, outcome: string): void {
    if (!this.spec.asEnvoy?.report) return;
    headers.add('x-envoy-compression-status', `${this.token};${outcome}`);
  }
}
