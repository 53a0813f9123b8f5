// A peer group in Istio's mesh. Its members know each other by the workload's certificate, and their
// connections pass the inbound listener untouched, whatever the mesh's policies are.
import { X509Certificate } from 'node:crypto';
import type { Listener, PeerGroup } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { formatAddress, parseAddress, type Address } from '../../net/address.js';
import { alternativeNames } from '../../net/tls/identity.js';
import { Part } from '../config/part.js';
import type { Message } from '../config/schema.js';
import { inlineOf, nameOf, type Site } from '../config/site.js';
import { listenerTlsOf, serverTlsOf } from '../config/tls.js';

const AGENT_CLUSTER = 'sds-grpc';
const AGENT = {
  api_config_source: {
    api_type: 'GRPC',
    grpc_services: [{ envoy_grpc: { cluster_name: AGENT_CLUSTER } }],
  },
  initial_fetch_timeout: 0,
};
const LOOPBACK: Record<string, string | undefined> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

/** Undefined until the certificate has come, for which the listener waits. */
function ownIdentity(config: Part, site: Site): string | undefined {
  const chain = site.peek('secret', 'default')?.need('tls_certificate').need('certificate_chain');
  if (chain === undefined) return undefined;
  const [identity] = alternativeNames(new X509Certificate(inlineOf(chain)), 'URI');
  return identity ?? config.refuse(null, "the workload's certificate has no identity");
}

function workloadTls(config: Part, site: Site): Pick<PeerGroup, 'acceptTls' | 'connectTls'> {
  const identity = ownIdentity(config, site);
  const common = {
    tls_certificate_sds_secret_configs: [{ name: 'default', sds_config: AGENT }],
    combined_validation_context: {
      default_validation_context: { match_subject_alt_names: identity && [{ exact: identity }] },
      validation_context_sds_secret_config: { name: 'ROOTCA', sds_config: AGENT },
    },
  };
  const socket = (side: string, more?: Message): Part => {
    const type = `envoy.extensions.transport_sockets.tls.v3.${side}TlsContext`;
    const context = { '@type': type, common_tls_context: common, ...more };
    return new Part({ typed_config: context }, config.path, config.note);
  };
  return {
    acceptTls: listenerTlsOf(socket('Downstream', { require_client_certificate: true }), site),
    connectTls: serverTlsOf(socket('Upstream'), site),
  };
}

/** Emits a listener that relays connections to the group's own socket, and returns its name. */
function emitRelay(group: string, bind: Address, site: Site): string {
  const name = `peers.${group}`;
  const address = formatAddress({ ...bind, host: LOOPBACK[bind.host] ?? bind.host });
  site.emit('cluster', { name });
  site.emit('server', { name: `${name}/own`, address });
  site.emit('listener', {
    name,
    mode: 'tcp',
    binds: [{ address: 'internal' }],
    routes: [{ clusters: [{ name }] }],
  });
  return name;
}

/** Emits the group. Returns a site that gives the listener a chain for the group's port. */
export function joinMesh(group: PeerGroup, config: Part, listener: Part, site: Site): Site {
  if (site.peek('cluster', AGENT_CLUSTER) === undefined) {
    site.emit('peerGroup', group);
    return site;
  }
  const name = nameOf(listener.text('name') ?? '');
  if (name !== 'virtualInbound')
    config.refuse(null, 'its members can be reached only if it is in the context SIDECAR_INBOUND');
  const text = group.bind ?? config.refuse('bind', 'is required');
  const bind = within([...config.path, 'bind'], () => parseAddress(text));
  const hasOwnTls = (group.acceptTls ?? group.connectTls) !== undefined;
  if (hasOwnTls && group.acceptTls?.clientAuth === undefined)
    config.refuse(
      'accept_tls',
      "needs client_auth, since the mesh's policies do not guard its port",
    );
  site.emit('peerGroup', hasOwnTls ? group : { ...group, ...workloadTls(config, site) });
  const relay = emitRelay(nameOf(group.name ?? ''), bind, site);
  const withChain = ({ chains = [], ...rest }: Listener): Listener => {
    if (chains.some(({ destinationPorts }) => destinationPorts?.includes(bind.port)))
      config.refuse('bind', `the port ${bind.port} is taken`);
    return { ...rest, chains: [...chains, { destinationPorts: [bind.port], listener: relay }] };
  };
  return {
    ...site,
    emit(kind, spec) {
      if (kind === 'listener' && spec.name === name)
        site.emit('listener', withChain(spec as Listener));
      else site.emit(kind, spec);
    },
  };
}
