// Istio's metadata exchange in the header fields of requests and responses.
import type { FilterKind } from '../../../filters/kind.js';
import { toFieldValue, type Headers } from '../../../http/headers.js';
import type { IstioCarrier, IstioHttpExchange } from '../../../model/generated/types.js';
import { toByteString } from '../../../net/latin1.js';
import { Slot } from '../../../rules/slot.js';
import { Verdict, type Filter, type FilterHooks } from '../../../stream/filter.js';
import type { Stream } from '../../../stream/stream.js';
import { serviceOf } from '../service.js';
import { workloadFromBaggage, workloadToBaggage } from './baggage.js';
import { sharedDirectory, type PeerDirectory } from './directory.js';
import { CLIENT_PEER, SERVER_PEER } from './peers.js';
import { decodeStruct, encodeStruct } from './struct.js';
import { ownWorkload, workloadFromStruct, workloadToStruct, type Workload } from './workload.js';

export const METADATA_HEADER = 'x-envoy-peer-metadata';
export const ID_HEADER = 'x-envoy-peer-metadata-id';

/** Which of the two fields a request came with. Its response gets the same. */
enum Asked {
  Metadata = 1,
  Id = 2,
}

const ASKED = new Slot<number>();

/** Null for a direction in which nothing is done. */
type Carriers = { readonly headers: boolean; readonly baggage: boolean } | null;

function carriersOf(list: readonly IstioCarrier[] = []): Carriers {
  if (list.length === 0) return null;
  return { headers: list.includes('headers'), baggage: list.includes('baggage') };
}

function fieldValueOf(text: string): string {
  return toFieldValue(toByteString(text));
}

function strip(headers: Headers): void {
  headers.remove(METADATA_HEADER);
  headers.remove(ID_HEADER);
}

class HttpExchange implements Filter, FilterHooks {
  readonly explains = true;
  private readonly id: string;
  private readonly metadata: string;
  private readonly baggage: string;
  private readonly fromClient: readonly IstioCarrier[];
  private readonly fromServer: readonly IstioCarrier[];
  private readonly toClient: Carriers;
  private readonly toServer: Carriers;
  private readonly skipsExternal: boolean;
  private readonly byMetadata: PeerDirectory;
  private readonly byBaggage = sharedDirectory(['baggage'], workloadFromBaggage);

  constructor(
    readonly name: string,
    spec: IstioHttpExchange,
  ) {
    const { additionalLabels = [] } = spec;
    const own = ownWorkload(spec.workload, additionalLabels);
    this.id = fieldValueOf(spec.workload?.id ?? '');
    this.metadata = encodeStruct(workloadToStruct(own)).toString('base64');
    this.baggage = fieldValueOf(workloadToBaggage(own));
    this.fromClient = spec.fromClient ?? [];
    this.fromServer = spec.fromServer ?? [];
    this.toClient = carriersOf(spec.toClient);
    this.toServer = carriersOf(spec.toServer);
    this.skipsExternal = spec.skipExternalClusters === true;
    this.byMetadata = sharedDirectory(['headers', ...additionalLabels], (text) =>
      workloadFromStruct(decodeStruct(Buffer.from(text, 'base64')), additionalLabels),
    );
  }

  /** The client is known from here on, so that a request which a rule refuses is counted under its name. */
  attach(stream: Stream): FilterHooks | null {
    if (stream.request === null) return null;
    const { headers } = stream.request;
    if (this.toClient !== null && this.fromClient.includes('headers')) {
      const metadata = headers.has(METADATA_HEADER) ? Asked.Metadata : 0;
      const id = headers.has(ID_HEADER) ? Asked.Id : 0;
      stream.state.set(ASKED, metadata | id);
    }
    const peer = this.takePeer(headers, this.fromClient);
    if (peer !== null) stream.state.set(CLIENT_PEER, peer);
    return this;
  }

  /** The fields are added before the route's own edits, which may remove them. */
  onRequest(stream: Stream): Verdict {
    const headers = stream.request?.headers as Headers;
    if (this.toServer !== null) this.add(headers, this.toServer, Asked.Metadata | Asked.Id);
    return Verdict.Continue;
  }

  /** Only by now is the cluster known. */
  onAttempt(stream: Stream): void {
    if (this.toServer?.headers && this.isWithheld(stream))
      strip(stream.request?.headers as Headers);
  }

  onResponse(stream: Stream): Verdict {
    const peer = this.takePeer(stream.response?.headers as Headers, this.fromServer);
    if (peer !== null) stream.state.set(SERVER_PEER, peer);
    return Verdict.Continue;
  }

  onSend(stream: Stream): void {
    if (this.toClient === null) return;
    const asked = this.isWithheld(stream) ? 0 : (stream.ruleState?.get(ASKED) ?? 0);
    this.add(stream.response?.headers as Headers, this.toClient, asked);
  }

  private isWithheld({ cluster }: Stream): boolean {
    if (cluster === null) return false;
    const service = serviceOf(cluster);
    return service.refusesExchange || (this.skipsExternal && service.external);
  }

  private takePeer(headers: Headers, carriers: readonly IstioCarrier[]): Workload | null {
    let peer: Workload | null = null;
    for (const carrier of carriers) {
      const isBaggage = carrier === 'baggage';
      const text = headers.get(isBaggage ? 'baggage' : METADATA_HEADER);
      if (text) peer ??= (isBaggage ? this.byBaggage : this.byMetadata).find(text);
      if (!isBaggage) strip(headers);
    }
    return peer;
  }

  private add(headers: Headers, carriers: NonNullable<Carriers>, asked: number): void {
    if (carriers.baggage) headers.set('baggage', this.baggage);
    if (!carriers.headers) return;
    if (asked & Asked.Id) headers.set(ID_HEADER, this.id);
    if (asked & Asked.Metadata) headers.set(METADATA_HEADER, this.metadata);
  }
}

export const create: FilterKind<IstioHttpExchange> = (spec, { name }) =>
  new HttpExchange(name, spec);
