// An ADS server for families that push. Its cases share a proxy and take turns, so they have a `concurrency` of 1.
import { EventEmitter, once } from 'node:events';
import grpc from '@grpc/grpc-js';
import { adsService, RESOURCE_WRAPPER_URL } from '#sidecar/model/ads.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { encodeEnvoy, ENVOY_TYPES } from '#support/envoy-wire.js';
import { ADS } from '#support/envoy.js';
import { addressAt, ADMIN_PORT, HOST } from './world.js';

const PORT = ADMIN_PORT - 20;
const PATIENCE = 20_000;
const KINDS = Object.keys(ENVOY_TYPES);
const WILDCARDS = ['clusters', 'listeners'];
/** Endpoints that are always subscribed to. Once they have been acknowledged, all that was sent before has been read. */
const MARKER = { cluster_name: 'marker' };

const nameOf = (resource) => resource.name ?? resource.cluster_name ?? '';
const plain = (value) => JSON.parse(JSON.stringify(value));

/** For a case's `pushed`. */
export const withType = (kind, resource) => ({ '@type': ENVOY_TYPES[kind], ...resource });

export function bootstrapFor(protocol) {
  const lb_endpoints = [{ endpoint: { address: addressAt(PORT) } }];
  const load_assignment = { cluster_name: 'plane', endpoints: [{ lb_endpoints }] };
  const clusters = [
    { name: 'plane', http2_protocol_options: {}, load_assignment },
    { name: 'marker', type: 'EDS', eds_cluster_config: { eds_config: ADS } },
  ];
  const ads_config = {
    api_type: protocol === 'delta' ? 'DELTA_GRPC' : 'GRPC',
    grpc_services: [{ envoy_grpc: { cluster_name: 'plane' } }],
  };
  return {
    static_resources: { clusters },
    dynamic_resources: { ads_config, cds_config: ADS, lds_config: ADS },
  };
}

/** Like a real one, it answers each new subscription with what it holds. */
class ControlPlane {
  #held = Object.fromEntries(KINDS.map((kind) => [kind, new Map()]));
  #events = new EventEmitter();
  #call = null;
  #protocol;
  /** By kind, the names that are subscribed to. */
  #asked = new Map();
  /** By kind, the nonce that is still to be answered. */
  #awaited = new Map();
  #refused = new Set();
  #sent = 0;

  constructor() {
    this.#held.endpoints.set('marker', MARKER);
  }

  accept(call, protocol) {
    this.#call = call;
    this.#protocol = protocol;
    this.#asked.clear();
    this.#awaited.clear();
    call.on('error', () => {}).on('data', (request) => this.#hear(request));
  }

  /** Leaves the proxy with nothing that was pushed. */
  async clear() {
    await this.#until(() => WILDCARDS.every((kind) => this.#asked.has(kind)));
    for (const kind of WILDCARDS.toReversed())
      await this.push(kind, { remove: [...this.#held[kind].keys()] });
  }

  /** Keeps them for whenever they are subscribed to. */
  hold(kind, resources) {
    for (const resource of resources) this.#held[kind].set(nameOf(resource), resource);
  }

  /**
   * Sends one response, and gives the kinds that are refused until all is quiet. What is `once` is not held, and
   * stands in for its namesake. What is to `withdraw` is removed, yet still held. `twice` names one that is held, to
   * be sent twice. With a `ttl`, in milliseconds, what is `put` is taken to run out before the next push.
   */
  async push(kind, { put = [], once: passing = [], remove = [], withdraw = [], twice, ttl }) {
    this.#refused.clear();
    this.hold(kind, put);
    for (const name of remove) this.#held[kind].delete(name);
    const isWhole = this.#protocol === 'sotw' && WILDCARDS.includes(kind);
    const hidden = passing.map(nameOf);
    const others = [...this.#held[kind].values()].filter((one) => !hidden.includes(nameOf(one)));
    const doubled = others.filter((one) => nameOf(one) === twice);
    const resources = [...(isWhole ? others : [...put, ...doubled]), ...doubled, ...passing];
    const ttlOf = (resource) => (put.includes(resource) ? ttl : undefined);
    this.#send(kind, resources, [...remove, ...withdraw], ttlOf);
    if (ttl) for (const resource of put) this.#held[kind].delete(nameOf(resource));
    // A cluster that has changed is not used until its endpoints have come again.
    if (kind === 'clusters') this.#sendHeld('endpoints', this.#asked.get('endpoints'));
    await this.settle();
    return [...this.#refused].sort();
  }

  async settle() {
    let sent;
    do {
      this.#send('endpoints', [MARKER]);
      sent = this.#sent;
      await this.#until(() => this.#awaited.size === 0);
    } while (sent !== this.#sent);
  }

  async #until(holds) {
    const signal = AbortSignal.timeout(PATIENCE);
    while (!holds()) await once(this.#events, 'request', { signal });
  }

  #hear(request) {
    const kind = KINDS.find((one) => ENVOY_TYPES[one] === request.typeUrl);
    if (request.errorDetail) this.#refused.add(kind);
    if (request.responseNonce === this.#awaited.get(kind)) this.#awaited.delete(kind);
    const before = this.#asked.get(kind);
    const { resourceNames, resourceNamesSubscribe, resourceNamesUnsubscribe = [] } = request;
    const names = new Set(resourceNames ?? [...(before ?? []), ...resourceNamesSubscribe]);
    for (const name of resourceNamesUnsubscribe) names.delete(name);
    this.#asked.set(kind, names);
    const added = [...names].filter((name) => !before?.has(name));
    if (!WILDCARDS.includes(kind)) this.#sendHeld(kind, added);
    else if (before === undefined) this.#send(kind, []);
    this.#events.emit('request');
  }

  #sendHeld(kind, names) {
    const resources = [...names].flatMap((name) => this.#held[kind].get(name) ?? []);
    if (resources.length > 0) this.#send(kind, resources);
  }

  #send(kind, messages, removedResources = [], ttlOf = () => undefined) {
    // No answer would come.
    const isAsked = (name) => WILDCARDS.includes(kind) || this.#asked.get(kind)?.has(name);
    const names = [...messages.map(nameOf), ...removedResources];
    if (!WILDCARDS.includes(kind) && !names.some(isAsked)) return;
    const typeUrl = ENVOY_TYPES[kind];
    const nonce = String(++this.#sent);
    const resources = messages.map((message) => {
      const ttl = ttlOf(message);
      const resource = { type_url: typeUrl, value: encodeEnvoy(typeUrl, plain(message)) };
      const entry = { name: nameOf(message), version: nonce, resource };
      if (this.#protocol === 'delta') return { ...entry, ttl: ttl && { nanos: ttl * 1e6 } };
      return ttl ? wrapped(entry, message, ttl) : resource;
    });
    this.#awaited.set(kind, nonce);
    const versions = { versionInfo: nonce, systemVersionInfo: nonce };
    this.#call.write({ typeUrl, nonce, ...versions, resources, removedResources });
  }
}

/** The state-of-the-world variant has no other place for a TTL. */
function wrapped({ name, resource: { type_url } }, message, ttl) {
  const fields = { name, ttl: `${ttl / 1000}s`, resource: { '@type': type_url, ...message } };
  const value = encodeEnvoy(RESOURCE_WRAPPER_URL, plain(fields));
  return { type_url: RESOURCE_WRAPPER_URL, value };
}

let shared = null;

/** The one that the cases of this run share. */
export async function controlPlaneOf(world) {
  if (shared !== null) return shared;
  const plane = new ControlPlane();
  const server = new grpc.Server();
  server.addService(adsService, {
    delta: (call) => plane.accept(call, 'delta'),
    sotw: (call) => plane.accept(call, 'sotw'),
  });
  await bindServer(server, `${HOST}:${PORT}`);
  shared = plane;
  world.t.teardown(() => {
    shared = null;
    server.forceShutdown();
  });
  return plane;
}
