// A sidecar as pilot-agent starts it, with a scripted control plane and a secret server on Unix sockets.
import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import { parseBootstrap } from '#sidecar/envoy/config/bootstrap.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { adsService } from '#sidecar/model/ads.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { startEngine } from './engine.js';
import { encodeEnvoy, ENVOY_TYPES } from './envoy-wire.js';
import { ADS } from './envoy.js';
import { scratchFolder } from './files.js';
import { startScriptedPlane } from './scripted-plane.js';
import { until } from './wire.js';

const SDS = {
  ...adsService.sotw,
  path: '/envoy.service.secret.v3.SecretDiscoveryService/StreamSecrets',
};

export const typedStruct = (type, value) => ({
  '@type': 'type.googleapis.com/udpa.type.v1.TypedStruct',
  type_url: `type.googleapis.com/${type}`,
  value,
});

export function fromAgent(name, more) {
  const services = [{ envoy_grpc: { cluster_name: 'sds-grpc' } }];
  const api = { api_type: 'GRPC', grpc_services: services };
  return { name, sds_config: { api_config_source: api, ...more } };
}

export const certificateSecret = ({ certificateChain, privateKey }) => ({
  tls_certificate: {
    certificate_chain: { inline_string: certificateChain },
    private_key: { inline_string: privateKey },
  },
});

export const authoritySecret = (pem) => ({
  validation_context: { trusted_ca: { inline_string: pem } },
});

/** Like pilot-agent, it ends a stream that asks for a secret which it lacks. */
class SecretServer {
  /** The names in each stream's first request. */
  asked = [];
  /** The refusal in each answer to a response, or ''. */
  answers = [];
  /** By the open stream, the name that it is for. */
  streams = new Map();
  #server = null;
  #version = 0;

  constructor(path, secrets) {
    this.path = path;
    this.secrets = { ...secrets };
  }

  async start() {
    this.#server = new grpc.Server();
    this.#server.addService({ SDS }, { SDS: (call) => this.#serve(call) });
    await bindServer(this.#server, `unix:${this.path}`);
  }

  stop() {
    this.#server.forceShutdown();
    this.streams.clear();
  }

  /** Gives the refusal, or ''. */
  async renew(name, secret) {
    const { length } = this.answers;
    this.secrets[name] = secret;
    for (const [call, wanted] of this.streams) if (wanted === name) this.#send(call, name);
    await until(() => this.answers.length > length);
    return this.answers[length];
  }

  #serve(call) {
    call.on('error', () => {}).on('cancelled', () => this.streams.delete(call));
    call.on('data', ({ resourceNames, responseNonce, errorDetail }) => {
      if (responseNonce) return void this.answers.push(errorDetail?.message ?? '');
      this.asked.push(resourceNames);
      if (!resourceNames.every((name) => name in this.secrets)) return void call.end();
      this.streams.set(call, resourceNames[0]);
      this.#send(call, resourceNames[0]);
    });
  }

  #send(call, name) {
    const typeUrl = ENVOY_TYPES.secrets;
    const value = encodeEnvoy(typeUrl, { name, ...this.secrets[name] });
    const nonce = String(++this.#version);
    call.write({ typeUrl, nonce, versionInfo: nonce, resources: [{ type_url: typeUrl, value }] });
  }
}

function socketCluster(name, path) {
  const endpoints = [{ lb_endpoints: [{ endpoint: { address: { pipe: { path } } } }] }];
  return { name, load_assignment: { cluster_name: name, endpoints } };
}

/** `listeners` go into the bootstrap. `push(type, messages, removed)` gives the refusal, or ''. */
export async function startUnderAgent(t, { secrets = {}, listeners, ...options } = {}) {
  const agent = new SecretServer(join(scratchFolder(t), 'sds'), secrets);
  await agent.start();
  t.teardown(() => agent.stop());
  const plane = await startScriptedPlane(t, 'delta');
  const json = {
    static_resources: { clusters: [socketCluster('sds-grpc', agent.path)], listeners },
    dynamic_resources: { cds_config: ADS, lds_config: ADS },
  };
  const bootstrap = { ...parseBootstrap(JSON.stringify(json), 'envoy.json'), control: plane };
  const started = await startEngine(t, options);
  const control = { address: plane.address, protocol: 'delta', nodeId: 'one' };
  const source = new EnvoySource(started.engine, bootstrap, control);
  t.teardown(() => source.close());
  await source.start();
  const stream = await plane.accept();
  let version = 0;
  const push = (type, messages, removed) => {
    const entries = messages.map((message) => ({
      name: message.name ?? message.cluster_name,
      value: encodeEnvoy(ENVOY_TYPES[type], message),
    }));
    return stream.send(ENVOY_TYPES[type], `${++version}`, entries, removed);
  };
  const serving = async (name) => {
    await until(() => started.engine.listeners.serving.has(name));
    return started.portOf(name);
  };
  return { ...started, source, agent, stream, push, serving };
}
