// Decides who the client is, and which of the forwarding fields that it sent are believed, as Envoy does.
import { randomUUID } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import { Failure } from '../../http/failure.js';
import { trimBlanks, type Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import { inAnySpelling, withDashes, type NameTest } from '../../http/spellings.js';
import type { Forwarding } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';
import { writeVariable } from '../../rules/variables.js';
import { CLIENT_CERT_FIELD } from '../../stream/client-cert.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { joined } from '../emulation/one-line.js';
import type { FilterSite } from '../kind.js';
import { CertificateField } from './certificate.js';
import { FORWARDED_CLIENT } from './client.js';
import type { Detector } from './detectors.js';
import { AT_THE_EDGE, FROM_ANYONE, FROM_OUTSIDE, ORDERS } from './fields.js';
import { isLoopback, ownAddress } from './own-address.js';
import { compileRanges, type RangeTest } from './ranges.js';

const FOR = 'x-forwarded-for';
const PROTO = 'x-forwarded-proto';
const INTERNAL = 'x-envoy-internal';
const ID = 'x-request-id';

function isScheme(text: string): boolean {
  return text === 'http' || text === 'https';
}

/** Holds for the `dropped` in any spelling, and for what only looks like one of the `vouched`. */
function unwanted(dropped: readonly string[], vouched: readonly string[]): NameTest {
  const isListed = inAnySpelling(...dropped, ...vouched);
  const kept = vouched.filter((name) => !dropped.map(withDashes).includes(name));
  return (name) => isListed(name) && !kept.includes(name);
}

class ForwardingFilter implements Filter, FilterHooks {
  readonly explains = true;
  private readonly internalRanges: RangeTest | undefined;
  private readonly ownAddress: string | undefined;
  private readonly detect: Detector | undefined;
  private readonly dropFromInside: NameTest;
  private readonly dropFromOutside: NameTest;
  private readonly dropFromTrailers: NameTest;
  private readonly setAddress: ReturnType<typeof writeVariable> | undefined;
  private readonly certificate: CertificateField | undefined;

  constructor(
    readonly name: string,
    private readonly spec: Forwarding,
  ) {
    const { edge, internalRanges, internalHeaders = [], addressVariable } = spec;
    const vouched = [PROTO, ...(edge ? [FOR] : []), ...(spec.requestId ? [ID] : [])];
    const fromOutside = [
      ...FROM_ANYONE,
      ...FROM_OUTSIDE,
      ...(edge ? AT_THE_EDGE : []),
      ...internalHeaders.map((header) => header.toLowerCase()),
    ];
    const identity = spec.clientCertificate ? [CLIENT_CERT_FIELD] : [];
    this.internalRanges = internalRanges && compileRanges('internalRanges', internalRanges);
    if (spec.scheme !== undefined && !isScheme(spec.scheme))
      throw new FieldError(['scheme'], 'must be "http" or "https"');
    if (spec.detectors !== undefined && (edge || spec.trustedHops))
      throw new FieldError(['detectors'], 'cannot be given with edge or trusted_hops');
    this.ownAddress = spec.hideLoopback ? ownAddress() : undefined;
    this.detect =
      spec.detectors && loadPart(() => import('./detectors.js')).compileDetectors(spec.detectors);
    this.dropFromInside = spec.keepOrders
      ? unwanted([INTERNAL], [...vouched, ...ORDERS])
      : unwanted(FROM_ANYONE, vouched);
    this.dropFromOutside = unwanted(fromOutside, vouched);
    this.dropFromTrailers = inAnySpelling(...fromOutside, ...vouched, ...identity);
    if (addressVariable !== undefined)
      this.setAddress = within(['addressVariable'], () => writeVariable([addressVariable]));
    this.certificate = spec.clientCertificate && new CertificateField(spec.clientCertificate);
  }

  attach({ request }: Stream): FilterHooks | null {
    return request === null ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    const request = stream.request as RequestHead;
    const { headers } = request;
    const { edge = false, skipAppend } = this.spec;
    const { tls } = stream.session.socket;
    // A peer on a Unix socket has no address.
    const peer = stream.source.family === 'unix' ? '' : stream.source.host;
    const shown = this.ownAddress !== undefined && isLoopback(peer) ? this.ownAddress : peer;
    const detected = this.detect?.(headers, peer, shown);
    if (detected instanceof Failure) {
      stream.fail(detected);
      return Verdict.Continue;
    }
    const chain = headers.has(FOR) ? headers.getAll(FOR).reduce(joined) : undefined;
    const named = this.detect ? detected?.address : this.clientIn(chain);
    const client = named ?? peer;
    const isFirstHop = edge ? chain === undefined : named !== undefined && !chain?.includes(',');
    const internal = (detected?.mayBeInternal ?? isFirstHop) && this.isInternal(client);
    const entering = edge && !internal;

    headers.removeIf(internal ? this.dropFromInside : this.dropFromOutside);
    stream.withholdTrailers(this.dropFromTrailers);
    // On one line, since an application may read only the first, which the client wrote.
    if (edge && !skipAppend && peer !== '') headers.set(FOR, chain ? `${chain},${shown}` : shown);
    else if (chain !== undefined) headers.set(FOR, chain);
    this.settleScheme(request, tls === null ? 'http' : 'https');
    if (internal) headers.add(INTERNAL, 'true');
    if (entering && client !== '') headers.add('x-envoy-external-address', client);
    this.identify(headers, entering);
    this.certificate?.apply(headers, tls);
    if (named !== undefined) stream.state.set(FORWARDED_CLIENT, new Ip(named));
    if (client !== '') this.setAddress?.(stream, new Ip(client));
    return Verdict.Continue;
  }

  /** `own` is that of the client's connection. */
  private settleScheme(request: RequestHead, own: string): void {
    const { edge, trustedHops = 0, scheme, serverScheme } = this.spec;
    const isBelieved = scheme === undefined && !(edge && trustedHops === 0);
    const reported = isBelieved ? request.headers.get(PROTO) : undefined;
    if (reported === undefined) request.headers.set(PROTO, scheme ?? own);
    if (scheme !== undefined) request.scheme = scheme;
    else if (serverScheme) request.scheme = '';
    else if (request.scheme === '') {
      const claimed = reported?.toLowerCase() ?? own;
      request.scheme = isScheme(claimed) ? claimed : own;
    }
  }

  /** The address that the first trusted proxy wrote into x-forwarded-for, if that is a bare address. */
  private clientIn(chain: string | undefined): string | undefined {
    const { edge, trustedHops = 0 } = this.spec;
    const fromEnd = edge ? trustedHops : trustedHops + 1;
    if (chain === undefined || fromEnd === 0) return undefined;
    return Ip.parse(trimBlanks(chain.split(',').at(-fromEnd) ?? ''))?.toString();
  }

  private isInternal(address: string): boolean {
    if (address === '') return this.spec.internalUnixSockets === true;
    return this.internalRanges?.(address) === true;
  }

  private identify(headers: Headers, entering: boolean): void {
    const { requestId, keepExternalRequestId } = this.spec;
    if (!requestId) return;
    if ((entering && !keepExternalRequestId) || !headers.get(ID)) headers.set(ID, randomUUID());
  }
}

export function create(spec: Forwarding, { name }: FilterSite): Filter {
  return new ForwardingFilter(name, spec);
}
