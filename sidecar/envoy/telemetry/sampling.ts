// Envoy's decision to sample, which follows from a request's id and is then written into it.
import type { Headers } from '../../http/headers.js';
import type { RequestTracing } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';

const ID = 'x-request-id';
const UUID_LENGTH = 36;
/** Where a UUID has its version. */
const MARK = 14;
const UNSAMPLED = '4';
const SAMPLED = '9';
const FORCED = 'a';
const BY_CLIENT = 'b';
const DRAWS = 10_000;

function isSampled(mark: string): boolean {
  return mark === SAMPLED || mark === FORCED || mark === BY_CLIENT;
}

/** How many of the draws pass. */
function threshold(
  spec: RequestTracing,
  key: 'percent' | 'clientPercent' | 'overallPercent',
): number {
  const percent = spec[key] ?? 100;
  if (!(percent >= 0 && percent <= 100)) throw new FieldError([key], 'must be from 0 to 100');
  return Math.round((percent * DRAWS) / 100);
}

export class Sampler {
  private readonly random: number;
  private readonly client: number;
  private readonly overall: number;

  constructor(private readonly spec: RequestTracing) {
    this.random = threshold(spec, 'percent');
    this.client = threshold(spec, 'clientPercent');
    this.overall = threshold(spec, 'overallPercent');
  }

  decide(headers: Headers): boolean {
    const { ignoreRequestId, keepRequestId } = this.spec;
    if (ignoreRequestId) return true;
    const id = headers.get(ID) ?? '';
    const draw = id.length < 8 ? NaN : Number(`0x${id.slice(0, 8)}`) % DRAWS;
    if (Number.isNaN(draw)) return false;
    const carriesMark = id.length === UUID_LENGTH && !keepRequestId;
    const given = carriesMark && isSampled(id[MARK]) ? id[MARK] : UNSAMPLED;
    let mark = given === UNSAMPLED ? this.choose(headers, draw) : given;
    if (draw >= this.overall) mark = UNSAMPLED;
    if (carriesMark && mark !== given)
      headers.set(ID, id.slice(0, MARK) + mark + id.slice(MARK + 1));
    return mark !== UNSAMPLED;
  }

  private choose(headers: Headers, draw: number): string {
    if (headers.has('x-client-trace-id') && DRAWS * Math.random() < this.client) return BY_CLIENT;
    if (headers.has('x-envoy-force-trace')) return FORCED;
    return draw < this.random ? SAMPLED : UNSAMPLED;
  }
}
