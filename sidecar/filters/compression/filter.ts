// Compresses responses for clients that accept that, and requests where it is told to.
import { loadPart } from '../../base/load.js';
import type { RequestHead } from '../../http/message.js';
import type { BodySink } from '../../http/mux.js';
import type { Compression, CompressionAlgorithm } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { Direction } from '../../rules/context.js';
import { codingsOf } from '../../rules/features/compression.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { FilterKind } from '../kind.js';
import { memoryOf, TOKENS, type Algorithm, type Tuning } from './algorithms.js';
import { Budget, type Caps } from './budget.js';
import { Encoder } from './encoder.js';
import {
  isCompressible,
  isCompressibleResponse,
  markEncoded,
  markVariant,
  negotiate,
  type Chooser,
  type Selection,
} from './negotiation.js';

class CompressionFilter implements Filter {
  readonly events = {
    responses: 0,
    requests: 0,
    bytes_in: 0,
    bytes_out: 0,
    skipped_memory: 0,
    skipped_cpu: 0,
    skipped_rate: 0,
  };

  constructor(
    readonly name: string,
    readonly chooser: Chooser,
    readonly requestAlgorithm: Algorithm,
    readonly offload: boolean,
    readonly tuning: Tuning,
    readonly caps: Caps,
  ) {}

  attach({ request, grpc }: Stream): FilterHooks | null {
    return request === null || grpc ? null : new Hooks(this);
  }
}

class Hooks implements FilterHooks {
  /** Undefined until the request has been looked at, which it has not if an earlier filter answers. */
  private choose: ReturnType<Chooser['offer']> | undefined = undefined;
  private readonly encoders: Encoder[] = [];

  constructor(private readonly filter: CompressionFilter) {}

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    const { chooser, requestAlgorithm, offload } = this.filter;
    if (request === null) return Verdict.Continue;
    this.choose = chooser.offer(stream);
    if (offload) request.headers.remove('accept-encoding');
    if (request.upgrade !== '' || request.method === 'CONNECT') return Verdict.Continue;
    if (chooser.forRequest(request) && this.encode(stream, 'request', requestAlgorithm))
      markEncoded(request, requestAlgorithm);
    return Verdict.Continue;
  }

  /** It waits for this hook so that response rules have had their say, and a cache has the plain body. */
  onSend(stream: Stream): void {
    const { request, response } = stream;
    const { chooser } = this.filter;
    if (request === null || response === null || stream.ownResponse) return;
    this.choose ??= chooser.offer(stream);
    const algorithm = this.choose(response);
    if (algorithm === null || !this.encode(stream, 'response', algorithm)) return;
    markEncoded(response, algorithm);
    if (algorithm !== 'identity' || chooser.variesAlways) chooser.markVariant(response);
    codingsOf(stream).set(stream, TOKENS[algorithm]);
  }

  onEnd(): void {
    for (const encoder of this.encoders) encoder.close();
  }

  /** False if a cap forbids it. */
  private encode(stream: Stream, direction: Direction, algorithm: Algorithm): boolean {
    if (algorithm === 'identity') return true;
    const { caps, tuning, events } = this.filter;
    const budget = stream.listener.shared.part('compression', () => new Budget(stream.clock));
    const excess = budget.refusal(caps, memoryOf(algorithm, tuning));
    if (excess !== null) {
      events[`skipped_${excess}`]++;
      return false;
    }
    const encoder = new Encoder(stream, direction, algorithm, this.filter, budget);
    const transform = (next: BodySink): BodySink => encoder.into(next);
    this.encoders.push(encoder);
    events[`${direction}s`]++;
    if (direction === 'request') stream.transformRequestBody(transform);
    else stream.transformResponseBody(transform);
    return true;
  }
}

function algorithmOf(given: CompressionAlgorithm | 'unspecified' = 'gzip'): Algorithm {
  return given === 'unspecified' ? 'gzip' : given;
}

function selectionOf(
  { types, minBytes = 0 }: Pick<Compression, 'types' | 'minBytes'>,
  field: FieldPath,
): Selection {
  const prefixes = types?.map((type, index) => {
    const prefix = type.toLowerCase().replace(/^\*\/\*$|\*$/, '');
    if (type === '' || prefix.includes('*'))
      throw new FieldError([...field, 'types', index], 'must be the start of a media type, or "*"');
    return prefix;
  });
  return { types: prefixes?.length ? prefixes : null, minBytes };
}

function chooserOf(spec: Compression, algorithms: readonly Algorithm[]): Chooser {
  if (spec.asEnvoy !== undefined) {
    const { EnvoyChooser } = loadPart(() => import('./as-envoy.js'));
    return new EnvoyChooser(spec, algorithms);
  }
  const responses = selectionOf(spec, []);
  const requests = spec.requests && selectionOf(spec.requests, ['requests']);
  if (spec.asHaproxy) {
    const { HaproxyChooser } = loadPart(() => import('./as-haproxy.js'));
    return new HaproxyChooser(algorithms, responses, requests, spec.offload === true);
  }
  return {
    forRequest: (request) => requests !== undefined && isCompressible(request, requests),
    offer({ request }) {
      const algorithm = negotiate(request as RequestHead, algorithms);
      return (response) => {
        if (algorithm === null || (spec.skipTagged && response.headers.has('etag'))) return null;
        return isCompressibleResponse(response, responses) ? algorithm : null;
      };
    },
    markVariant,
  };
}

export const create: FilterKind<Compression> = (spec, site) => {
  const { requests, offload = false, maxMemoryMib = 64, maxKibPerSecond = Infinity } = spec;
  const bounded = (
    field: 'level' | 'memoryLevel' | 'windowBits' | 'maxCpuPercent',
    usual: number,
    least: number,
    most: number,
  ): number => {
    const value = spec[field] ?? usual;
    if (value >= least && value <= most) return value;
    throw new FieldError([field], `must be from ${least} to ${most}`);
  };
  const algorithms =
    spec.algorithms?.map(algorithmOf) ?? (requests || spec.asHaproxy ? [] : ['gzip' as const]);
  const cpuPercent = bounded('maxCpuPercent', 100, 0, 100);
  return new CompressionFilter(
    site.name,
    chooserOf(spec, algorithms),
    algorithmOf(requests?.algorithm),
    offload && !spec.asHaproxy,
    {
      level: bounded('level', 1, 0, 9),
      memLevel: bounded('memoryLevel', 8, 1, 9),
      windowBits: bounded('windowBits', 15, 8, 15),
    },
    {
      memory: maxMemoryMib === 0 ? Infinity : maxMemoryMib * 2 ** 20,
      cpuPercent: cpuPercent === 100 ? Infinity : cpuPercent,
      bytesPerSecond: maxKibPerSecond * 1024,
    },
  );
};
