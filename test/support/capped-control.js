// A capped sidecar under the test's control, and a capped stub.
import { on } from 'node:events';
import grpc from '@grpc/grpc-js';
import { adsService } from '#sidecar/model/ads.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { startCapped, startCappedSidecar } from './capped.js';
import { scratchFolder } from './files.js';

export const ENVOY_CLUSTER = 'type.googleapis.com/envoy.config.cluster.v3.Cluster';

/** A sidecar whose control plane is the test. `push` resolves to the text of the NACK, or ''. */
export async function startPushed(t, type, args, heapMib) {
  const server = new grpc.Server();
  const call = new Promise((resolve) => server.addService(adsService, { delta: resolve }));
  t.teardown(() => server.forceShutdown());
  const address = await bindServer(server, '127.0.0.1:0');
  const sidecar = await startCappedSidecar(t, null, ['--control', address, ...args], heapMib);
  const stream = await call;
  const requests = on(stream, 'data');
  let nonces = 0;
  const send = (values, removedResources = []) => {
    const resources = values.map(([name, value]) => ({
      name,
      version: '1',
      resource: { type_url: type, value },
    }));
    stream.write({ typeUrl: type, nonce: String(++nonces), resources, removedResources });
  };
  const push = async (...parts) => {
    send(...parts);
    for (;;) {
      const [{ responseNonce, errorDetail }] = (await requests.next()).value;
      if (responseNonce === String(nonces)) return errorDetail?.message ?? '';
    }
  };
  return { ...sidecar, send, push };
}

export async function startCappedStub(t, heapMib) {
  const args = ['control', '--config', scratchFolder(t), '--listen', '127.0.0.1:0'];
  const [, address] = await startCapped(t, args, heapMib).printed(/(127\.0\.0\.1:\d+)/);
  const connect = (service) => {
    const Client = grpc.makeGenericClientConstructor(service, '');
    const options = { 'grpc.enable_http_proxy': 0 };
    const client = new Client(address, grpc.credentials.createInsecure(), options);
    t.teardown(() => client.close());
    return client;
  };
  return { address, connect };
}
