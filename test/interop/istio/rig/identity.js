// Speaks Istio's mutual TLS to a pod from outside the mesh, as another sidecar would.
import { once } from 'node:events';
import tls from 'node:tls';
import { asOptions } from '#support/pki.js';

const ALPN = ['istio-http/1.1', 'istio', 'http/1.1'];

/** The options of a request with this identity, which is given without `spiffe://`. */
export async function speakingAs(authority, identity, options) {
  const certificate = asOptions(await authority.issue({ names: [`spiffe://${identity}`] }));
  // A workload's certificate has no host name to check.
  const unchecked = { servername: '', rejectUnauthorized: false };
  return { tls: { ...certificate, ALPNProtocols: ALPN, ...unchecked, ...options } };
}

/** What a pod's sidecar presents to a new connection. */
export async function certificateOf(mesh, pod) {
  const options = await speakingAs(mesh.authority, 'cluster.local/ns/default/sa/visitor');
  const connection = await mesh.outside.connect(pod.address, 8080);
  const socket = tls.connect({ socket: connection, ...options.tls });
  await once(socket, 'secureConnect');
  const certificate = socket.getPeerX509Certificate();
  socket.destroy();
  return certificate;
}
