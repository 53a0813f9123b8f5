// Istio's metadata exchange at the start of a TLS connection, to a client or to a server.
import type { FilterKind } from '../../../filters/kind.js';
import type { IstioTcpExchange } from '../../../model/generated/types.js';
import type { Socket } from '../../../net/socket.js';
import type { Filter } from '../../../stream/filter.js';
import { sharedDirectory, type PeerDirectory } from './directory.js';
import { frameOf, FrameReader } from './frame.js';
import { ID_HEADER, METADATA_HEADER } from './http.js';
import { packStruct, structIn, unpackStruct } from './struct.js';
import { ownWorkload, workloadFromStruct, workloadToStruct } from './workload.js';

export const conditionRefusal = 'the exchange comes before anything that a condition could read';

function directoryFor(additional: readonly string[]): PeerDirectory {
  return sharedDirectory(['frame', ...additional], (text) => {
    const struct = unpackStruct(Buffer.from(text, 'latin1'));
    if (struct[METADATA_HEADER] === undefined) return null;
    return workloadFromStruct(structIn(struct, METADATA_HEADER), additional);
  });
}

class TcpExchange implements Filter {
  readonly dormant = true;
  /** Made at the first connection, since most clusters of a mesh never have one. */
  private prepared: { frame: Buffer; directory: PeerDirectory } | null = null;

  constructor(
    readonly name: string,
    private readonly spec: IstioTcpExchange,
  ) {}

  attach(): null {
    return null;
  }

  /** Nothing waits for the peer's frame: Envoy sends its own only with the first payload of either side. */
  onSecure(socket: Socket): void {
    const { tls } = socket;
    const { protocol = 'istio-peer-exchange' } = this.spec;
    if (tls === null || tls.alpn !== protocol || tls.preamble !== null) return;
    const { frame, directory } = (this.prepared ??= this.prepare());
    tls.preamble = new FrameReader(directory);
    socket.write(frame, 0, frame.length);
  }

  private prepare(): { frame: Buffer; directory: PeerDirectory } {
    const { workload, additionalLabels = [] } = this.spec;
    const metadata = packStruct({
      [METADATA_HEADER]: workloadToStruct(ownWorkload(workload, additionalLabels)),
      [ID_HEADER]: workload?.id,
    });
    return { frame: frameOf(metadata), directory: directoryFor(additionalLabels) };
  }
}

export const create: FilterKind<IstioTcpExchange> = (spec, { name, holder }) => {
  if (holder === 'route') throw new Error('it belongs to a listener or a cluster, not to a route');
  return new TcpExchange(name, spec);
};
