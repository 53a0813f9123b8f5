// One revision of Istio's control plane, and the wait until its proxies have taken all that it knows.
import { EventEmitter, once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { istioGroupOf, keyOf } from './kubernetes.js';

const PATIENCE = 180_000;
const ENV = {
  POD_NAMESPACE: 'istio-system',
  POD_NAME: 'istiod',
  INJECT_ENABLED: 'false',
  VALIDATION_WEBHOOK_CONFIG_NAME: '',
  ENABLE_LEADER_ELECTION: 'false',
  ISTIO_KUBE_CLIENT_CONTENT_TYPE: 'json',
  KUBE_FEATURE_WatchListClient: 'false',
  ENABLE_TLS_ON_SIDECAR_INGRESS: 'true',
  PILOT_DEBOUNCE_AFTER: '20ms',
};
const FLAGS = [
  'discovery',
  '--kubeconfig=kubeconfig',
  '--httpsAddr=',
  '--ctrlz_port=0',
  // These two scopes tell of each push and each answer to one.
  '--log_output_level=default:info,ads:debug,delta:debug',
];
/** It selects no proxy, so a change to it costs them nothing. */
const MARKER = { kind: 'AuthorizationPolicy', metadata: { namespace: 'unused', name: 'marker' } };

/**
 * Resolves once the probe passes, trying as the kubelet does, for want of an event. `check` may
 * end the wait by throwing.
 */
export async function probe(program, host, url, check) {
  const deadline = Date.now() + PATIENCE;
  let running = true;
  program.exited.then(() => (running = false));
  while (running && Date.now() < deadline) {
    const response = await host.request(url).catch(() => undefined);
    if (response?.status === 200) return;
    check?.();
    await delay(100);
  }
  throw new Error(`${url} did not become ready:\n${program.output().slice(-4000)}`);
}

export class Istiod {
  /** The pods whose proxies are connected, or about to be. */
  pods = new Set();
  #activity = new EventEmitter().setMaxListeners(0);
  /** What it has logged since the mesh last settled. */
  #recent = '';
  #marks = 0;
  #forgiving = false;

  constructor({ host, kubernetes, path, folder, env }) {
    Object.assign(this, { host, kubernetes, path, folder, env });
  }

  async start() {
    const env = { ...ENV, ROOT_CA_DIR: `${this.folder}/ca`, ...this.env };
    this.program = this.host.start([this.path, ...FLAGS], { cwd: this.folder, env });
    this.program.stdout.on('data', (chunk) => {
      this.#recent += chunk;
      this.#activity.emit('logged');
    });
    await probe(this.program, this.host, 'http://localhost:8080/ready');
    return this;
  }

  /** One of its /debug pages, parsed. */
  async debug(page) {
    try {
      return JSON.parse((await this.host.request(`http://localhost:8080/debug/${page}`)).body);
    } catch (cause) {
      throw new Error(`istiod does not answer:\n${this.program.output().slice(-4000)}`, { cause });
    }
  }

  /** Throws what its webhook would tell `kubectl apply`. */
  async validate(object) {
    const [group, version] = object.apiVersion.split('/');
    const kind = { group, version, kind: object.kind };
    const { json, body } = await this.host.request('http://localhost:8080/validate', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({
        apiVersion: 'admission.k8s.io/v1',
        kind: 'AdmissionReview',
        request: { kind, operation: 'CREATE', namespace: object.metadata.namespace, object },
      }),
    });
    const { response } = json ?? JSON.parse(body);
    if (!response.allowed) throw new Error(`${keyOf(object)}: ${response.status.message}`);
  }

  /**
   * Resolves once every proxy has acknowledged the present state, and rejects if one refuses it.
   * Pushes reach a proxy in order, so when istiod finds that a marker's push has nothing for it,
   * all earlier ones have been sent.
   */
  async settle(meshVersion, forgiving) {
    this.#forgiving = forgiving;
    try {
      await this.#until(() => this.#unread(meshVersion));
      await this.#mark();
      do await this.#until(() => this.#unacknowledged());
      while (!(await this.#isQuiet()));
    } finally {
      this.#recent = '';
      this.#forgiving = false;
    }
  }

  /** Resolves to where in the recent log the marker's push begins. */
  async #mark() {
    const from = this.#recent.length;
    const rules = [{ to: [{ operation: { paths: [`/${this.#marks++}`] } }] }];
    this.kubernetes.put({ ...MARKER, spec: { rules } });
    await this.#until(() => (this.#recent.includes('XDS: Pushing', from) ? [] : ['a push']));
    return this.#recent.indexOf('XDS: Pushing', from);
  }

  async #isQuiet() {
    const from = await this.#mark();
    const skipped = (pod) => this.#recent.includes(`Skipping push to ${pod.proxyId}-`, from);
    // A marker that was merged with a real change is not skipped, and needs another after it.
    const signal = AbortSignal.timeout(500);
    while (![...this.pods].every(skipped)) {
      if (signal.aborted || this.#recent.includes(': PUSH', from)) return false;
      await once(this.#activity, 'logged', { signal }).catch(() => {});
    }
    return (await this.#unacknowledged()).length === 0;
  }

  async #unread(meshVersion) {
    if ((await this.debug('mesh')).ingressClass !== meshVersion) return ['the MeshConfig'];
    const versions = (objects) =>
      objects
        .filter((object) => istioGroupOf(object.kind) && keyOf(object) !== keyOf(MARKER))
        .filter(({ metadata }) => metadata.resourceVersion)
        .map((object) => `${keyOf(object)} at version ${object.metadata.resourceVersion}`);
    const written = versions(this.kubernetes.list());
    const read = versions(await this.debug('configz'));
    return [
      ...written.filter((version) => !read.includes(version)),
      ...read.filter((version) => !written.includes(version)),
    ];
  }

  /** Throws if a proxy has sent a NACK since the mesh last settled. */
  checkNoRefusal() {
    const refusal = /ACK ERROR [^]*?(?=\n\d{4}-|$)/.exec(this.#recent);
    if (refusal) throw new Error(`a proxy refused its configuration: ${refusal[0]}`);
  }

  async #unacknowledged() {
    if (!this.#forgiving) this.checkNoRefusal();
    const proxies = await this.debug('syncz');
    return [...this.pods].flatMap(({ proxyId }) => {
      const types = Object.entries(proxies.find(({ proxy }) => proxy === proxyId)?.resources ?? {});
      if (!types.some(([type]) => type.endsWith('.Listener'))) return [`${proxyId} to connect`];
      return types
        .filter(([, { sent, acked }]) => sent !== acked)
        .map(([type, { lastError = '' }]) => `${proxyId} to acknowledge ${type} ${lastError}`);
    });
  }

  /** Asks again at each line of the log, until the list of what is awaited is empty. */
  async #until(awaited) {
    const deadline = Date.now() + PATIENCE;
    for (;;) {
      const logged = this.#recent.length;
      const missing = await awaited();
      if (missing.length === 0) return;
      if (Date.now() > deadline) throw new Error(`gave up waiting for ${missing.join(', ')}`);
      if (this.#recent.length > logged) continue;
      // Istiod logs an answer just before it records it, so the last line may come too early.
      await once(this.#activity, 'logged', { signal: AbortSignal.timeout(250) }).catch(() => {});
    }
  }
}
