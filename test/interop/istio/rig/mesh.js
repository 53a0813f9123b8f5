// The mesh: its API server, control planes, pods, services and configuration.
import { KeyObject, randomUUID } from 'node:crypto';
import { chmod, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';
import { Authority } from '#support/pki.js';
import { PORTS } from './app.js';
import { Host } from './host.js';
import { Istiod } from './istiod.js';
import { Kubernetes, istioGroupOf, keyOf } from './kubernetes.js';
import { Names } from './names.js';
import { Pod } from './pod.js';
import { copyEnvoy, copyForAll, copyPillion, istioPrograms } from './programs.js';

const API_PORT = 6443;
const SERVICE_LABEL = 'kubernetes.io/service-name';

/** Stock Envoy lacks Istio's own filters, so its pods get a revision of istiod that sends none. */
const PROXIES = {
  pillion: {
    copy: copyPillion,
    suffix: '',
    env: { REVISION: 'default' },
    meshConfig: { defaultProviders: { metrics: ['prometheus'] } },
  },
  envoy: {
    copy: copyEnvoy,
    suffix: '-stock',
    env: {
      REVISION: 'stock',
      PILOT_ENABLE_METADATA_EXCHANGE: 'false',
      PILOT_ENABLE_ALPN_FILTER: 'false',
    },
  },
};

function complete({ kind, metadata, ...rest }) {
  const group = istioGroupOf(kind);
  const version = { EnvoyFilter: 'v1alpha3', WasmPlugin: 'v1alpha1', ProxyConfig: 'v1beta1' }[kind];
  return {
    apiVersion: group ? `${group}/${version ?? 'v1'}` : 'v1',
    kind,
    metadata: { namespace: 'default', ...metadata },
    ...rest,
  };
}

function toObjects(source) {
  if (typeof source !== 'string') return [source].flat();
  // A template's text is indented with the code around it.
  const indent = /^ *(?=\S)/m.exec(source)[0];
  return parseAllDocuments(source.replace(RegExp(`^${indent}`, 'gm'), '')).map((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS();
  });
}

export class Mesh {
  kubernetes = new Kubernetes();
  pods = new Set();
  #planes = new Map();
  #hosts = [];
  #hostCount = 0;
  #serviceCount = 0;
  /** It rides in a field of the MeshConfig that nothing uses, to show when istiod has read that. */
  #meshVersion;

  async start() {
    this.programs = await istioPrograms();
    /** Every user may read it. */
    this.folder = await mkdtemp(join(tmpdir(), 'pillion-istio-'));
    await chmod(this.folder, 0o755);
    this.names = new Names(this.folder);
    /** A host with no sidecar that is in no service: the world outside the mesh. */
    this.outside = await Host.create(this.#nextPlace());
    this.#hosts.push(this.outside);
    await this.outside.serve(this.outside, this.kubernetes.server, API_PORT);
    for (const name of ['istio-system', 'default', 'unused']) this.#putNamespace(name);
    this.#putMeshConfig({});
    this.agent = await copyForAll(this.programs.agent, join(this.folder, 'pilot-agent'));
    this.template = await copyForAll(this.programs.template, join(this.folder, 'bootstrap.json'));
    await this.#writeIstiodFiles();
  }

  async #writeIstiodFiles() {
    /** The root of the mesh's certificates. */
    this.authority = await Authority.create('mesh');
    const key = KeyObject.from(this.authority.key).export({ type: 'sec1', format: 'pem' });
    await mkdir(join(this.folder, 'ca'));
    await writeFile(join(this.folder, 'ca/ca-key.pem'), key);
    for (const name of ['ca-cert', 'root-cert', 'cert-chain']) {
      await writeFile(join(this.folder, `ca/${name}.pem`), this.authority.pem);
    }
    const server = `http://${this.outside.address}:${API_PORT}`;
    const kubeconfig = {
      'current-context': 'rig',
      contexts: [{ name: 'rig', context: { cluster: 'rig' } }],
      clusters: [{ name: 'rig', cluster: { server } }],
    };
    await writeFile(join(this.folder, 'kubeconfig'), JSON.stringify(kubeconfig));
  }

  async stop() {
    await Promise.all([...this.pods].map((pod) => pod.host?.destroy()));
    for (const host of this.#hosts.reverse()) await host.destroy();
    if (this.folder) await rm(this.folder, { recursive: true });
  }

  #nextPlace() {
    const number = this.#hostCount++;
    const address = `10.44.${Math.floor(number / 250)}.${(number % 250) + 1}`;
    return { address, hub: this.outside, names: this.names };
  }

  /** Resolves to the istiod of a kind of proxy, which starts at its first use. */
  istiod(proxy) {
    if (!this.#planes.has(proxy)) this.#planes.set(proxy, this.#startIstiod(proxy));
    return this.#planes.get(proxy);
  }

  async #startIstiod(proxy) {
    const { suffix, env, copy } = PROXIES[proxy];
    const { kubernetes, folder, programs } = this;
    const host = await Host.create(this.#nextPlace());
    this.#hosts.push(host);
    const name = `istiod${suffix}.istio-system.svc`;
    this.names.add(host.address, name);
    const istiod = new Istiod({ host, kubernetes, folder, env, path: programs.istiod });
    const [program] = await Promise.all([copy(join(folder, proxy)), istiod.start()]);
    return Object.assign(istiod, { proxyProgram: program, discoveryAddress: `${name}:15012` });
  }

  /**
   * Resolves once every proxy has acknowledged all changes so far. It rejects at a NACK, unless it
   * is `forgiving` of one for a change that has been undone.
   */
  async settle({ forgiving = false } = {}) {
    const planes = await Promise.all(this.#planes.values());
    await Promise.all(planes.map((istiod) => istiod.settle(this.#meshVersion, forgiving)));
    const stock = [...this.pods].filter((pod) => pod.ready && pod.proxy === 'envoy');
    await Promise.all(stock.map((pod) => pod.whenDrained()));
  }

  /**
   * Creates or replaces objects, given as YAML or as values, for the length of the test, and
   * settles. `apiVersion` and the namespace `default` may be left out. Istiod validates its kinds.
   */
  async apply(t, ...sources) {
    const objects = sources.flatMap(toObjects).map(complete);
    const istiod = await this.#planes.values().next().value;
    for (const object of objects) {
      if (istioGroupOf(object.kind)) await istiod.validate(object);
    }
    for (const object of objects) this.#putFor(t, object);
    await this.settle();
  }

  /** Deletes objects, given as for `apply`, and settles. */
  async delete(...sources) {
    for (const object of sources.flatMap(toObjects)) this.kubernetes.delete(complete(object));
    await this.settle();
  }

  #putFor(t, object) {
    const old = this.kubernetes.get(object);
    this.kubernetes.put(object);
    t.teardown(() => (old ? this.kubernetes.put(old) : this.kubernetes.delete(object)));
  }

  /** Sets fields of the MeshConfig, as YAML or a value, for the length of the test, and settles. */
  async configure(t, fields) {
    this.#putMeshConfig(typeof fields === 'string' ? parse(fields) : fields);
    t.teardown(() => this.#putMeshConfig({}));
    await this.settle();
  }

  #putMeshConfig(fields) {
    this.#meshVersion = randomUUID();
    for (const { suffix, meshConfig } of Object.values(PROXIES)) {
      const mesh = {
        ingressControllerMode: 'OFF',
        ingressClass: this.#meshVersion,
        ...meshConfig,
        ...fields,
      };
      this.kubernetes.put({
        kind: 'ConfigMap',
        metadata: { namespace: 'istio-system', name: `istio${suffix}` },
        data: { mesh: JSON.stringify(mesh) },
      });
    }
  }

  #putNamespace(name) {
    const namespace = { kind: 'Namespace', metadata: { name } };
    if (!this.kubernetes.get(namespace)) this.kubernetes.put(namespace);
  }

  /**
   * Adds a Service, whose endpoints are the ready pods with its `selector`, or else `addresses`.
   * `spec` has further fields of its own. It resolves to the Service's address.
   */
  async addService(t, { name, namespace = 'default', ports = PORTS, addresses, ...options }) {
    const { selector = addresses ? undefined : { app: name }, spec } = options;
    const number = this.#serviceCount++;
    const clusterIP = spec?.clusterIP ?? `10.96.${Math.floor(number / 250)}.${(number % 250) + 1}`;
    const service = {
      kind: 'Service',
      metadata: { name, namespace },
      spec: {
        type: 'ClusterIP',
        clusterIP,
        selector,
        ports: ports.map((port) => ({ protocol: 'TCP', targetPort: port.port, ...port })),
        ...spec,
      },
    };
    this.#putNamespace(namespace);
    this.#putFor(t, service);
    const fixed = (addresses ?? []).map((address) => ({ addresses: [address] }));
    this.#putFor(t, this.#sliceOf(service, selector ? this.#endpointsOf(service) : fixed));
    if (clusterIP.startsWith('10.')) {
      const short = namespace === 'default' ? [name] : [];
      const full = `${name}.${namespace}.svc.cluster.local`;
      this.names.add(clusterIP, full, `${name}.${namespace}`, ...short);
    }
    await this.settle();
    return clusterIP;
  }

  #sliceOf({ metadata, spec }, endpoints) {
    return {
      kind: 'EndpointSlice',
      metadata: { ...metadata, labels: { [SERVICE_LABEL]: metadata.name } },
      addressType: 'IPv4',
      ports: spec.ports.map(({ name, protocol, targetPort: port }) => ({ name, protocol, port })),
      endpoints,
    };
  }

  #endpointsOf({ metadata, spec }) {
    const wanted = Object.entries(spec.selector);
    return [...this.pods]
      .filter((pod) => pod.ready && pod.namespace === metadata.namespace)
      .filter((pod) => wanted.every(([label, value]) => pod.labels[label] === value))
      .map(({ name, namespace, address }) => ({
        addresses: [address],
        conditions: { ready: true },
        targetRef: { kind: 'Pod', name, namespace },
      }));
  }

  /** Puts a pod into its services or takes it out, as its readiness probe would. */
  setReady(pod, ready) {
    pod.ready = ready;
    this.kubernetes.put(pod.object);
    for (const service of this.kubernetes.list('Service')) {
      if (!service.spec.selector) continue;
      this.kubernetes.put(this.#sliceOf(service, this.#endpointsOf(service)));
    }
  }

  /**
   * Starts pods for the length of the test, and settles once they are ready. Each has a `name` and
   * a `proxy`, and may have `app`, `version`, `namespace`, `account`, `workload`, `labels`,
   * `annotations`, `locality`, and the agent's `env`, `proxyConfig`, `files` and `redirect` flags.
   */
  async addPods(t, ...descriptions) {
    const pods = await Promise.all(descriptions.map((options) => this.startPod(t, options)));
    await Promise.all(pods.filter((pod) => pod.agent).map((pod) => pod.whenReady()));
    for (const pod of pods) {
      pod.istiod?.pods.add(pod);
      this.setReady(pod, true);
    }
    await this.settle();
    return pods;
  }

  /** Starts a pod as `addPods` does, but neither waits for it nor puts it into a service. */
  async startPod(t, options) {
    const pod = new Pod(options);
    if (this.kubernetes.get(pod.object)) throw new Error(`${keyOf(pod.object)} exists`);
    this.pods.add(pod);
    t.teardown(() => this.removePod(pod));
    await pod.createHost(this.#nextPlace());
    this.#putNamespace(pod.namespace);
    this.kubernetes.put(pod.node);
    this.kubernetes.put(pod.object);
    if (pod.proxy === 'none') return pod;
    pod.istiod = await this.istiod(pod.proxy);
    await pod.startAgent({
      folder: join(this.folder, `${pod.proxyId}-${pod.address}`),
      agent: this.agent,
      ...pod.istiod.proxyProgram,
      rootCertificate: this.authority.pem,
      proxyConfig: {
        discoveryAddress: pod.istiod.discoveryAddress,
        proxyBootstrapTemplatePath: this.template,
      },
    });
    return pod;
  }

  /** Stops a pod as the kubelet does: it leaves its services while its agent gets SIGTERM. */
  async stopPod(pod) {
    pod.istiod.pods.delete(pod);
    this.setReady(pod, false);
    await pod.agent.stop('SIGTERM');
    await this.removePod(pod);
  }

  /** Ends a pod at once. */
  async removePod(pod) {
    if (!this.pods.delete(pod)) return;
    pod.istiod?.pods.delete(pod);
    this.setReady(pod, false);
    this.kubernetes.delete(pod.object);
    await pod.host?.destroy();
  }

  /** Runs istioctl where it can reach nothing but the mesh, and resolves to what it printed. */
  istioctl(args, input) {
    return this.outside.run([this.programs.istioctl, ...args], {
      input,
      env: { HOME: this.folder },
    });
  }
}
