// An ADS server that sends what a test tells it to, of Pillion's types or Envoy's.
import { EventEmitter, on } from 'node:events';
import grpc from '@grpc/grpc-js';
import { adsService } from '#sidecar/model/ads.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { until } from './wire.js';

/** One stream as the control plane sees it. */
function script(call, protocol) {
  const requests = [];
  call.on('data', (request) => requests.push(request)).on('error', () => {});
  let responses = 0;
  const request = async (matches) => {
    await until(() => requests.some(matches));
    return requests.find(matches);
  };
  const first = (typeUrl) => request((one) => one.typeUrl === typeUrl);
  return {
    call,
    /** The request that subscribed to a type. */
    first,
    /** Each entry is `{ name, value }`, or a heartbeat without a value. Gives the refusal, or ''. */
    async send(typeUrl, version, entries, removedResources = []) {
      await first(typeUrl);
      const nonce = `n${++responses}`;
      const resources = entries.map(({ name, value }) => {
        const resource = value && { type_url: typeUrl, value };
        return protocol === 'delta' ? { name, version, resource } : resource;
      });
      const versions = { versionInfo: version, systemVersionInfo: version };
      call.write({ typeUrl, nonce, ...versions, resources, removedResources });
      return (await request((one) => one.responseNonce === nonce)).errorDetail?.message ?? '';
    },
  };
}

/** `accept()` gives the next stream. */
export async function startScriptedPlane(t, protocol, scriptOf = script) {
  const plane = new grpc.Server();
  const calls = new EventEmitter();
  const arrivals = on(calls, 'stream');
  const arrive = (call) => calls.emit('stream', scriptOf(call, protocol));
  plane.addService(adsService, { delta: arrive, sotw: arrive });
  t.teardown(() => plane.forceShutdown());
  return {
    address: await bindServer(plane, '127.0.0.1:0'),
    accept: async () => (await arrivals.next()).value[0],
  };
}
