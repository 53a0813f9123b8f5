// A stand-in for the Kubernetes API, as far as istiod uses it: objects, watches and token reviews.
import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import http from 'node:http';
import { json } from 'node:stream/consumers';

const PATH =
  /^\/(?:api|apis\/(?<group>[^/]+))\/(?<version>[^/]+)(?:\/namespaces\/(?<namespace>[^/]+))?\/(?<plural>[^/]+)(?:\/(?<name>[^/]+)(?:\/status)?)?$/;

const CUSTOM_KINDS = {
  'networking.istio.io': [
    'DestinationRule',
    'EnvoyFilter',
    'Gateway',
    'ProxyConfig',
    'ServiceEntry',
    'Sidecar',
    'VirtualService',
    'WorkloadEntry',
    'WorkloadGroup',
  ],
  'security.istio.io': ['AuthorizationPolicy', 'PeerAuthentication', 'RequestAuthentication'],
  'telemetry.istio.io': ['Telemetry'],
  'extensions.istio.io': ['WasmPlugin'],
};
const OTHER_KINDS = [
  'ConfigMap',
  'CustomResourceDefinition',
  'Deployment',
  'EndpointSlice',
  'HTTPRoute',
  'Ingress',
  'IngressClass',
  'Lease',
  'MutatingWebhookConfiguration',
  'Namespace',
  'Node',
  'Pod',
  'Secret',
  'Service',
  'ServiceAccount',
  'ValidatingWebhookConfiguration',
];

function pluralOf(kind) {
  const word = kind.toLowerCase();
  if (/[^a]y$/.test(word)) return `${word.slice(0, -1)}ies`;
  return word.endsWith('s') ? `${word}es` : `${word}s`;
}

const KINDS = new Map(
  [...OTHER_KINDS, ...Object.values(CUSTOM_KINDS).flat()].map((kind) => [pluralOf(kind), kind]),
);

/** The API group of one of Istio's kinds, and undefined for any other. */
export function istioGroupOf(kind) {
  return Object.keys(CUSTOM_KINDS).find((group) => CUSTOM_KINDS[group].includes(kind));
}

export const keyOf = ({ kind, metadata }) => `${kind}/${metadata.namespace ?? ''}/${metadata.name}`;

/** A service account's token, which only this API would believe. */
export const tokenFor = (namespace, account) => `system:serviceaccount:${namespace}:${account}`;

/** Istiod selects by name, and otherwise only to save memory. */
function selector({ kind, namespace }, query) {
  const name = /metadata\.name=([^,]+)/.exec(query.get('fieldSelector'))?.[1];
  const labels = [...(query.get('labelSelector') ?? '').matchAll(/([\w./-]+)=([\w.-]+)/g)];
  return ({ kind: itsKind, metadata }) =>
    itsKind === kind &&
    (!namespace || metadata.namespace === namespace) &&
    (!name || metadata.name === name) &&
    labels.every(([, label, value]) => metadata.labels?.[label] === value);
}

function reply(response, status, body) {
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
}

function refuse(response, code, reason) {
  reply(response, code, { apiVersion: 'v1', kind: 'Status', status: 'Failure', code, reason });
}

export class Kubernetes {
  server = http.createServer((request, response) => {
    this.#answer(request, response).catch(() => refuse(response, 400, 'BadRequest'));
  });
  #objects = new Map();
  /** Every change so far. An object's resource version is its change's place here, from 1. */
  #history = [];
  #changes = new EventEmitter().setMaxListeners(0);

  constructor() {
    const defined = { ...CUSTOM_KINDS, 'gateway.networking.k8s.io': ['HTTPRoute'] };
    for (const [group, kinds] of Object.entries(defined)) {
      for (const kind of kinds) {
        const name = `${pluralOf(kind)}.${group}`;
        this.put({ kind: 'CustomResourceDefinition', metadata: { name } });
      }
    }
  }

  get(object) {
    return this.#objects.get(keyOf(object));
  }

  list(kind) {
    return [...this.#objects.values()].filter((object) => !kind || object.kind === kind);
  }

  /** Creates or replaces an object. */
  put(object) {
    const old = this.get(object)?.metadata;
    const metadata = {
      ...object.metadata,
      uid: old?.uid ?? randomUUID(),
      creationTimestamp: old?.creationTimestamp ?? new Date().toISOString(),
      generation: (old?.generation ?? 0) + 1,
    };
    const stored = this.#record(old ? 'MODIFIED' : 'ADDED', { ...object, metadata });
    this.#objects.set(keyOf(stored), stored);
    return stored;
  }

  delete(object) {
    const stored = this.get(object);
    if (!stored) return;
    this.#objects.delete(keyOf(stored));
    this.#record('DELETED', stored);
  }

  #record(type, { metadata, ...rest }) {
    const resourceVersion = String(this.#history.length + 1);
    const change = { type, object: { ...rest, metadata: { ...metadata, resourceVersion } } };
    this.#history.push(change);
    this.#changes.emit('change', change);
    return change.object;
  }

  async #answer(request, response) {
    const { pathname, searchParams } = new URL(request.url, 'http://kubernetes');
    if (pathname === '/version') {
      return reply(response, 200, { major: '1', minor: '34', gitVersion: 'v1.34.0' });
    }
    const { group, version, namespace, plural, name } = PATH.exec(pathname)?.groups ?? {};
    if (plural === 'tokenreviews') return reply(response, 201, reviewToken(await json(request)));
    if (plural === 'subjectaccessreviews') {
      return reply(response, 201, { ...(await json(request)), status: { allowed: true } });
    }
    const kind = KINDS.get(plural);
    if (!kind) return refuse(response, 404, 'NotFound');
    const type = request.headers.accept?.includes('as=PartialObjectMetadata')
      ? { apiVersion: 'meta.k8s.io/v1', kind: 'PartialObjectMetadata' }
      : { apiVersion: group ? `${group}/${version}` : version, kind };

    if (request.method === 'PUT' && pathname.endsWith('/status')) {
      // Such a request carries no spec, and must leave the object's as it is.
      const { status } = await json(request);
      const object = this.get({ kind, metadata: { namespace, name } });
      if (!object) return refuse(response, 404, 'NotFound');
      return reply(response, 200, { ...object, ...type, status });
    }
    if (request.method === 'POST' || request.method === 'PUT') {
      return reply(response, 200, this.put({ ...(await json(request)), ...type }));
    }
    if (request.method !== 'GET') return refuse(response, 405, 'MethodNotAllowed');
    if (name) {
      const object = this.get({ kind, metadata: { namespace, name } });
      if (!object) return refuse(response, 404, 'NotFound');
      return reply(response, 200, { ...object, ...type });
    }
    const selected = selector({ kind, namespace }, searchParams);
    if (searchParams.has('watch')) {
      return this.#watch(response, selected, type, Number(searchParams.get('resourceVersion')));
    }
    const objects = this.list().filter(selected);
    reply(response, 200, {
      apiVersion: type.apiVersion,
      kind: `${type.kind}List`,
      metadata: { resourceVersion: String(this.#history.length) },
      items: objects.map((object) => ({ ...object, ...type })),
    });
  }

  #watch(response, selected, type, since) {
    const send = (change) => {
      if (!selected(change.object)) return;
      response.write(`${JSON.stringify({ ...change, object: { ...change.object, ...type } })}\n`);
    };
    response.writeHead(200, { 'content-type': 'application/json' }).flushHeaders();
    this.#history.slice(since).forEach(send);
    this.#changes.on('change', send);
    response.on('close', () => this.#changes.off('change', send));
  }
}

function reviewToken(review) {
  const { token } = review.spec;
  const status = {
    authenticated: token.startsWith('system:serviceaccount:'),
    user: { username: token, groups: ['system:serviceaccounts'] },
  };
  return { ...review, status };
}
