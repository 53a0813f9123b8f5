// Decodes the bodies of requests and responses that have one content coding.
import { trimBlanks, type Headers } from '../../http/headers.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../../http/message.js';
import type { DecodedSide, Decompression } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Direction } from '../../rules/context.js';
import { Verdict, type BodyTransform, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { FilterKind } from '../kind.js';
import { TOKENS } from './algorithms.js';
import { Decoder, type DecoderSettings } from './decoder.js';
import { itemsOf } from './negotiation.js';

/** No deflate stream inflates further. */
const MAX_RATIO = 1032;

interface Settings extends DecoderSettings {
  readonly spec: Decompression;
  readonly events: DecoderSettings['events'] & { requests: number; responses: number };
}

function advertise(headers: Headers, token: string): void {
  const items = headers.getAll('accept-encoding').join(',').split(',').map(trimBlanks);
  const others = items.filter((item) => item !== '' && trimBlanks(item.split(';')[0]) !== token);
  headers.set('accept-encoding', [...others, token].join(','));
}

/** Gives the head of the decoded message, if it is one to decode. */
function unmark(head: RequestHead | ResponseHead, token: string, side: DecodedSide): boolean {
  const { headers } = head;
  const [first, ...others] = headers.getAll('content-encoding').join(',').split(',');
  if (head.bodyLength === 0 || trimBlanks(first).toLowerCase() !== token) return false;
  if (!side.always && itemsOf(headers, 'cache-control').includes('no-transform')) return false;
  const rest = trimBlanks(others.join(','));
  if (rest === '') headers.remove('content-encoding');
  else headers.set('content-encoding', rest);
  headers.remove('content-length');
  head.bodyLength = UNKNOWN_LENGTH;
  return true;
}

class Hooks implements FilterHooks {
  private readonly decoders: Decoder[] = [];

  constructor(private readonly settings: Settings) {}

  onRequest(stream: Stream): Verdict {
    const { spec, coding } = this.settings;
    const request = stream.request as RequestHead;
    if (spec.advertise) advertise(request.headers, TOKENS[coding]);
    const isTunnel = request.upgrade !== '' || request.method === 'CONNECT';
    if (spec.requests && !isTunnel && unmark(request, TOKENS[coding], spec.requests))
      stream.transformRequestBody(this.decoding(stream, 'request'));
    return Verdict.Continue;
  }

  /** Compression waits for this hook too, so the two keep their order. */
  onSend(stream: Stream): void {
    const { spec, coding } = this.settings;
    const response = stream.response as ResponseHead;
    if (stream.ownResponse || response.tunnel || response.codings !== '') return;
    if (spec.responses && unmark(response, TOKENS[coding], spec.responses))
      stream.transformResponseBody(this.decoding(stream, 'response'));
  }

  onEnd(): void {
    for (const decoder of this.decoders) decoder.close();
  }

  private decoding(stream: Stream, direction: Direction): BodyTransform {
    this.settings.events[`${direction}s`]++;
    return (next) => {
      const decoder = new Decoder(stream, direction, this.settings, next);
      this.decoders.push(decoder);
      return decoder;
    };
  }
}

export const create: FilterKind<Decompression> = (spec, { name }) => {
  const { algorithm: coding = 'gzip', maxRatio = 100 } = spec;
  if (coding !== 'gzip' && coding !== 'brotli')
    throw new FieldError(['algorithm'], 'must be gzip or brotli');
  if (maxRatio > MAX_RATIO) throw new FieldError(['maxRatio'], `can be at most ${MAX_RATIO}`);
  if (!spec.requests && !spec.responses) throw new Error('needs requests or responses');
  if (spec.advertise && !spec.responses) throw new FieldError(['advertise'], 'needs responses');
  const events = { requests: 0, responses: 0, malformed: 0, too_large: 0 };
  const settings = { spec, coding, maxRatio, events };
  return { name, events, attach: ({ request }) => request && new Hooks(settings) };
};
