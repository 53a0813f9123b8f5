// A machine of the mesh: a network namespace on a private bridge, with no route out.
import { execFile, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import tls from 'node:tls';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { listen } from '#support/origin.js';
import { startProgram } from '#support/process.js';

const LENDER = fileURLToPath(new URL('socket-lender.js', import.meta.url));
// Under npm, the usual PATH begins with a package that is also named nft.
const PATH = `/usr/sbin:/sbin:${process.env.PATH}`;
// Istio's programs would otherwise ask cloud metadata addresses where they are.
const BASE_ENV = { PATH, CLOUD_PLATFORM: 'none' };
/** Kubernetes' service addresses, and those that Istio gives to a ServiceEntry. */
const VIRTUAL_RANGES = ['10.96.0.0/16', '240.240.0.0/16'];
const REQUEST_TIMEOUT = 20_000;

export class Host {
  #lender;
  #replies = new EventEmitter();
  #nextId = 0;
  #cleanups = [];

  /** The first host holds the bridge, and is the `hub` of the others. */
  static async create({ address, hub, names }) {
    const host = new Host(address, names);
    await once(host.#replies, 'started');
    await host.#join(hub);
    return host;
  }

  constructor(address, names) {
    this.address = address;
    this.names = names;
    const command = ['--net', '--mount', process.execPath, LENDER];
    this.#lender = spawn('unshare', command, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.#lender.on('message', ({ id, error }, handle) => {
      handle?.on('error', () => {});
      this.#replies.emit(id, { error, handle });
    });
    this.#lender.on('exit', (code) => {
      if (code) this.#replies.emit('error', new Error('making a network namespace needs root'));
    });
    this.#replies.setMaxListeners(0);
  }

  async #join(hub) {
    const steps = [
      `mount --bind ${this.names.hostsFile} /etc/hosts`,
      `mount --bind ${this.names.resolverFile} /etc/resolv.conf`,
      'ip link set lo up',
    ];
    if (hub) {
      const port = `port${this.#lender.pid}`;
      await hub.#script([
        `ip link add ${port} type veth peer name eth0 netns ${this.#lender.pid}`,
        `ip link set ${port} master eth0 up`,
      ]);
    } else {
      // A bridge with no address of its own would take a port's, and change it as pods go.
      steps.push('ip link add eth0 address 02:00:00:00:00:01 type bridge');
    }
    steps.push(`ip address add ${this.address}/16 dev eth0`, 'ip link set eth0 up');
    steps.push(...VIRTUAL_RANGES.map((range) => `ip route add ${range} dev eth0`));
    await this.#script(steps);
  }

  #script(steps) {
    return this.run(['sh', '-ec', steps.join('\n')]);
  }

  #inside(command, { env = {}, cwd = '/', user }) {
    const identity = user ? [`--reuid=${user}`, `--regid=${user}`, '--clear-groups'] : [];
    const variables = Object.entries({ ...BASE_ENV, ...env }).map((pair) => pair.join('='));
    return [
      ...['nsenter', `--target=${this.#lender.pid}`, '--net', '--mount'],
      ...['setpriv', ...identity, '--pdeathsig=KILL'],
      ...['env', '-i', `--chdir=${cwd}`, ...variables],
      ...command,
    ];
  }

  /** Runs a command here to its end, and resolves to what it printed. */
  async run(command, options = {}) {
    const [program, ...args] = this.#inside(command, options);
    const running = promisify(execFile)(program, args, { timeout: 60_000, maxBuffer: 2 ** 26 });
    running.child.stdin.on('error', () => {}).end(options.input);
    return (await running).stdout;
  }

  /** Starts a program here, as `startProgram` does. It ends with the host. */
  start(command, options = {}) {
    return startProgram(this, this.#inside(command, options));
  }

  async #borrow(operation, options) {
    const id = String(this.#nextId++);
    this.#lender.send({ id, operation, options });
    const [{ error, handle }] = await once(this.#replies, id);
    if (error) throw Object.assign(new Error(error.message), { code: error.code });
    return handle;
  }

  /** Resolves to a connection made from here, to an address or a name of the mesh. */
  async connect(name, port) {
    const socket = await this.#borrow('connect', { host: this.names.resolve(name), port });
    return socket.setNoDelay(true);
  }

  /** Has a server of the test's process listen here, for the length of `t`. */
  async serve(t, server, port, host = '0.0.0.0') {
    await listen(t, server, await this.#borrow('listen', { host, port }));
    return server;
  }

  /** Makes a port of the test's own loopback, such as a collector's, a port of this host. */
  expose(t, localPort, port) {
    const server = net.createServer((socket) => join(socket, net.connect(localPort, '127.0.0.1')));
    return this.serve(t, server, port);
  }

  /** Resolves to a port of the test's own loopback, whose connections leave from this host. */
  async tunnel(t, name, port) {
    const server = net.createServer(async (socket) => {
      socket.on('error', () => {});
      await this.connect(name, port).then(
        (far) => join(socket, far),
        () => socket.destroy(),
      );
    });
    return (await listen(t, server)).port;
  }

  /**
   * One request on a new connection. `to` replaces the URL's host as where to connect, and `tls`
   * has options for an https URL. A JSON body is also given parsed, as `json`.
   */
  async request(url, { body, to, tls: secure, ...options } = {}) {
    const { protocol, hostname, port } = new URL(url);
    const encrypted = protocol === 'https:';
    let socket = await this.connect(to ?? hostname, Number(port || (encrypted ? 443 : 80)));
    if (encrypted) socket = tls.connect({ socket, servername: hostname, ...secure });
    const request = (encrypted ? https : http).request(url, {
      createConnection: () => socket,
      defaultPort: encrypted ? 443 : 80,
      signal: AbortSignal.timeout(REQUEST_TIMEOUT),
      ...options,
    });
    try {
      // Without this, Node would ask for the connection to be closed.
      if (!request.hasHeader('connection')) request.setHeader('connection', 'keep-alive');
      const [response] = await once(request.end(body), 'response');
      const text = Buffer.concat(await response.toArray()).toString();
      const { statusCode: status, headers } = response;
      const isJson = text !== '' && headers['content-type']?.startsWith('application/json');
      return { status, headers, body: text, json: isJson ? JSON.parse(text) : undefined };
    } finally {
      socket.destroy();
    }
  }

  /** As a test's: what is to happen when the host goes. */
  teardown(cleanup) {
    this.#cleanups.push(cleanup);
  }

  /** The namespaces vanish with their last process. */
  async destroy() {
    for (const cleanup of this.#cleanups.splice(0).reverse()) await cleanup();
    this.#lender.kill();
  }
}

function join(one, other) {
  one.on('error', () => other.destroy()).pipe(other);
  other.on('error', () => one.destroy()).pipe(one);
}
