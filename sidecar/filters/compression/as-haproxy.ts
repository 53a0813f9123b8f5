// What HAProxy compresses, and with what. The settings of a stream's listener and cluster add up to one choice.
import type { Headers } from '../../http/headers.js';
import type { RequestHead, ResponseHead } from '../../http/message.js';
import { Slot } from '../../rules/slot.js';
import type { Stream } from '../../stream/stream.js';
import { TOKENS, type Algorithm } from './algorithms.js';
import {
  isBrokenAgent,
  isCompressible,
  isCompressibleResponse,
  itemsOf,
  weakenTag,
  type Chooser,
  type Selection,
} from './negotiation.js';

/** A cluster's settings stand in the place of a listener's, one by one. */
interface Merged {
  /** As the client sent it, before an offload. */
  readonly accepted: readonly string[];
  algorithms: readonly Algorithm[];
  selection: Selection;
  offload: boolean;
}

const MERGED = new Slot<Merged>();
const ALL_TYPES: Selection = { types: [''], minBytes: 0 };

function weightOf(item: string): number {
  const weight = /;\s*q=(0(\.\d*)?)/.exec(item)?.[1];
  return weight === undefined ? 1 : Number(weight);
}

/** Of two with one weight the client's first is taken, and for "*" the last that is configured. */
function negotiate(request: RequestHead, { accepted, algorithms }: Merged): Algorithm | null {
  if (request.version === '1.0' || isBrokenAgent(request.headers.get('user-agent'))) return null;
  let best: Algorithm | null = algorithms.includes('identity') ? 'identity' : null;
  let most = 0;
  for (const item of accepted) {
    const token = item.split(';', 1)[0].trim();
    const algorithm = algorithms.findLast((one) => token === '*' || TOKENS[one] === token);
    if (algorithm === undefined || weightOf(item) <= most) continue;
    best = algorithm;
    most = weightOf(item);
  }
  return best;
}

function addVary(headers: Headers): void {
  if (itemsOf(headers, 'vary').includes('accept-encoding')) return;
  headers.set('vary', [...headers.getAll('vary'), 'Accept-Encoding'].join(','));
}

export class HaproxyChooser implements Chooser {
  readonly variesAlways = true;

  constructor(
    private readonly algorithms: readonly Algorithm[],
    private readonly responses: Selection,
    private readonly requests: Selection | undefined,
    private readonly offload: boolean,
  ) {}

  forRequest(request: RequestHead): boolean {
    return this.requests !== undefined && isCompressible(request, this.requests);
  }

  offer(stream: Stream): (response: ResponseHead) => Algorithm | null {
    if (this.requests !== undefined) return () => null;
    const request = stream.request as RequestHead;
    const merged = this.merge(stream, request);
    if (merged.offload && negotiate(request, merged) !== null)
      request.headers.remove('accept-encoding');
    return (response) => {
      if (response.endsByClose || !isCompressibleResponse(response, merged.selection)) return null;
      return negotiate(request, merged);
    };
  }

  markVariant({ headers }: ResponseHead): void {
    weakenTag(headers);
    addVary(headers);
  }

  private merge({ state }: Stream, { headers }: RequestHead): Merged {
    const merged =
      state.get(MERGED) ??
      state.set(MERGED, {
        accepted: itemsOf(headers, 'accept-encoding'),
        algorithms: [],
        selection: ALL_TYPES,
        offload: false,
      });
    const { types, minBytes } = this.responses;
    if (this.algorithms.length > 0) merged.algorithms = this.algorithms;
    merged.selection = {
      types: types ?? merged.selection.types,
      minBytes: minBytes || merged.selection.minBytes,
    };
    merged.offload ||= this.offload;
    return merged;
  }
}
