// Finds a client's address in a request, where its proxies are not simply counted.
import { Failure } from '../../http/failure.js';
import { trimBlanks, type Headers } from '../../http/headers.js';
import type { ClientDetector } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';
import { ordinaryHeader } from '../fields.js';
import { UNDETECTED } from './client.js';
import { compileRanges, type RangeTest } from './ranges.js';

const FOR = 'x-forwarded-for';

export interface Detected {
  readonly address: string;
  readonly mayBeInternal: boolean;
}

/** `peer` is '' on a Unix socket. It may add the peer to x-forwarded-for, as `shown`. */
export type Detector = (
  headers: Headers,
  peer: string,
  shown: string,
) => Detected | Failure | undefined;

function addressIn(text: string | undefined): string | undefined {
  return Ip.parse(trimBlanks(text ?? ''))?.toString();
}

function byHeader(
  header: string,
  { mayBeInternal = false, refuseStatus: status }: ClientDetector,
): Detector {
  const name = ordinaryHeader(['header'], header);
  if (status !== undefined && (status < 400 || status > 599))
    throw new FieldError(['refuseStatus'], 'must be from 400 to 599');
  const refusal = status ? new Failure('denied', UNDETECTED, 'unsent', status) : undefined;
  return (headers) => {
    const address = addressIn(headers.get(name));
    return address === undefined ? refusal : { address, mayBeInternal };
  };
}

/** The last that is no trusted proxy's, or else the first. An entry that is no address ends the search. */
function firstUntrusted(chain: readonly string[], isTrusted: RangeTest): string | undefined {
  const addresses = chain.map(addressIn);
  const index = addresses.findLastIndex((address) => address === undefined || !isTrusted(address));
  return addresses[Math.max(0, index)];
}

function byChain({ trustedHops = 0, trustedRanges, append }: ClientDetector): Detector {
  const isTrusted = trustedRanges && compileRanges('trustedRanges', trustedRanges);
  return (headers, peer, shown) => {
    const chain = headers.getAll(FOR).flatMap((line) => line.split(','));
    const isStranger = isTrusted !== undefined && !isTrusted(peer);
    if ((append || isStranger) && peer !== '') headers.set(FOR, [...chain, shown].join(','));
    if (isStranger) return undefined;
    const address = isTrusted
      ? firstUntrusted(chain, isTrusted)
      : addressIn(chain.at(-1 - trustedHops));
    return address === undefined ? undefined : { address, mayBeInternal: chain.length === 1 };
  };
}

/** The first that finds a client, or refuses the request, has the last word. */
export function compileDetectors(specs: readonly ClientDetector[]): Detector {
  const detectors = specs.map((spec, index) =>
    within(['detectors', index], () => (spec.header ? byHeader(spec.header, spec) : byChain(spec))),
  );
  return (headers, peer, shown) => {
    for (const detect of detectors) {
      const found = detect(headers, peer, shown);
      if (found !== undefined) return found;
    }
    return undefined;
  };
}
