// A pod: a host with the application, Istio's redirect rules, and pilot-agent with its proxy.
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { connectGrpc } from '#support/grpc.js';
import { App } from './app.js';
import { Host } from './host.js';
import { probe } from './istiod.js';
import { tokenFor } from './kubernetes.js';

const PROXY_USER = 1337;
// As the injected init container has them, on nftables.
const REDIRECT = [
  ...['istio-iptables', '--native-nftables', '-m', 'REDIRECT', '-u', String(PROXY_USER)],
  ...['-p', '15001', '-z', '15006', '-i', '*', '-x', '', '-b', '*', '-d', '15090,15021,15020'],
];

const asLines = (pairs) =>
  Object.entries(pairs)
    .map(([name, value]) => `${name}=${JSON.stringify(value)}\n`)
    .join('');

export class Pod {
  constructor(options) {
    const { name, namespace = 'default', app = name, version = 'v1', proxy } = options;
    this.name = name;
    this.namespace = namespace;
    this.proxyId = `${name}.${namespace}`;
    /** 'pillion', 'envoy' or 'none'. */
    this.proxy = proxy;
    this.account = options.account ?? app;
    /** As region/zone/subzone. */
    this.locality = options.locality ?? 'west/a/1';
    this.annotations = options.annotations ?? {};
    const injected = {
      'security.istio.io/tlsMode': 'istio',
      'service.istio.io/canonical-name': app,
      'service.istio.io/canonical-revision': version,
    };
    this.labels = { app, version, ...(proxy !== 'none' && injected), ...options.labels };
    this.options = options;
    this.app = new App(name);
    this.ready = false;
  }

  async createHost(place) {
    this.host = await Host.create(place);
    this.address = this.host.address;
    await this.app.listen(this.host);
  }

  /** As the API server has it. */
  get object() {
    const { name, namespace, labels, annotations, address } = this;
    return {
      kind: 'Pod',
      metadata: { name, namespace, labels, annotations },
      spec: {
        serviceAccountName: this.account,
        nodeName: this.locality.replaceAll('/', '-'),
        containers: [{ name: 'app' }],
      },
      status: {
        phase: 'Running',
        podIP: address,
        podIPs: [{ ip: address }],
        conditions: [{ type: 'Ready', status: this.ready ? 'True' : 'False' }],
      },
    };
  }

  get node() {
    const [region, zone, subzone] = this.locality.split('/');
    const labels = {
      'topology.kubernetes.io/region': region,
      'topology.kubernetes.io/zone': zone,
      'topology.istio.io/subzone': subzone,
    };
    return { kind: 'Node', metadata: { name: this.object.spec.nodeName, labels } };
  }

  async startAgent({ folder, agent, command, mounts, rootCertificate, proxyConfig }) {
    this.folder = folder;
    const files = {
      'var/run/secrets/tokens/istio-token': tokenFor(this.namespace, this.account),
      'var/run/secrets/istio/root-cert.pem': rootCertificate,
      'etc/istio/pod/labels': asLines(this.labels),
      'etc/istio/pod/annotations': asLines(this.annotations),
      'etc/istio/proxy/.keep': '',
      // A killed agent must not leave its proxy behind.
      proxy: `#!/bin/sh\necho $$ >proxy.pid\nexec setpriv --pdeathsig=KILL ${command.join(' ')} "$@"\n`,
      ...this.options.files,
    };
    for (const [path, text] of Object.entries(files)) {
      await mkdir(dirname(join(folder, path)), { recursive: true });
      await writeFile(join(folder, path), text, { mode: 0o700 });
    }
    for (const paths of mounts) await this.host.run(['mount', '--bind', '-o', 'ro', ...paths]);
    await this.host.run(['chown', '-R', `${PROXY_USER}:${PROXY_USER}`, folder]);
    await this.host.run([agent, ...REDIRECT, ...(this.options.redirect ?? [])]);

    const config = { ...proxyConfig, binaryPath: join(folder, 'proxy'), concurrency: 1 };
    if (this.proxy === 'envoy') config.drainDuration = '1s';
    const env = {
      POD_NAME: this.name,
      POD_NAMESPACE: this.namespace,
      INSTANCE_IP: this.address,
      SERVICE_ACCOUNT: this.account,
      TRUST_DOMAIN: 'cluster.local',
      ISTIO_META_CLUSTER_ID: 'Kubernetes',
      ISTIO_META_MESH_ID: 'cluster.local',
      ISTIO_META_WORKLOAD_NAME: this.options.workload ?? this.name,
      ISTIO_META_INTERCEPTION_MODE: 'REDIRECT',
      // A build from source knows no version of its own.
      ISTIO_META_ISTIO_VERSION: '1.32.0',
      // An agent built without optimisation takes long to make the default, an RSA key.
      ECC_SIGNATURE_ALGORITHM: 'ECDSA',
      PROXY_CONFIG: JSON.stringify({ ...config, ...this.options.proxyConfig }),
      ...this.options.env,
    };
    const flags = [
      `--domain=${this.namespace}.svc.cluster.local`,
      '--proxyLogLevel=warning',
      '--proxyComponentLogLevel=misc:error',
    ];
    // Node's pipes are sockets, which the proxy could not open again as /dev/stdout.
    const piped = ['bash', '-c', 'exec "$@" > >(exec cat) 2>&1', 'bash'];
    /** As from `startProgram`. Its output has the proxy's too, with the access log. */
    this.agent = this.host.start([...piped, agent, 'proxy', 'sidecar', ...flags], {
      cwd: folder,
      user: PROXY_USER,
      env,
    });
  }

  whenReady() {
    return probe(this.agent, this.host, 'http://localhost:15021/healthz/ready', () =>
      this.istiod.checkNoRefusal(),
    );
  }

  /** Envoy serves the connections of a replaced listener by the old configuration for a while. */
  async whenDrained() {
    const filter = 'listener_manager.total_.*(draining|warming)';
    while (/: [1-9]/.test((await this.admin(`/stats?filter=${filter}`)).body)) await delay(50);
  }

  async proxyPid() {
    return Number(await readFile(join(this.folder, 'proxy.pid'), 'utf8'));
  }

  /** From the application, so through the sidecar. */
  request(url, options) {
    return this.host.request(url, options);
  }

  connect(name, port) {
    return this.host.connect(name, port);
  }

  /** Resolves to a client of the application's gRPC service. */
  async grpc(t, name, port = 8090) {
    const tunnel = await this.host.tunnel(t, name, port);
    return connectGrpc(t, tunnel, { 'grpc.default_authority': `${name}:${port}` });
  }

  /** A request to the proxy's admin port. */
  admin(path, options) {
    return this.host.request(`http://localhost:15000${path}`, options);
  }

  /** What Prometheus would scrape: the agent's metrics, merged with the proxy's. */
  async metrics() {
    return (await this.host.request('http://localhost:15020/stats/prometheus')).body;
  }
}
