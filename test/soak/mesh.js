// The processes of a soak, on loopback: two sidecars, their control planes, four servers and a collector.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { configuration, frontFile } from './configuration.js';
import { EnvoyControl } from './envoy-control.js';
import { dice } from './payload.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const PILLION = here('../../bin/pillion.js');
const NAMES = { names: ['localhost'] };
const CLEAN_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(OTEL|PILLION)_/.test(name)),
);

/** For each process of the sidecars. */
export const MEMORY_LIMIT = 192 * 2 ** 20;

export class Mesh {
  children = new Set();
  taken = new Set();
  origins = [];
  /** The server that has a new name in each version, and is never killed. */
  steady = null;
  workerPids = [];
  /** Resolves when the latest burst is over. */
  burst = null;
  version = 0;
  exports = 0;
  /** 'well', or how the collector fails: 'hung' or 'busy'. */
  collectorMood = 'well';

  constructor({ folder, seed, io, workers, plant }, judge) {
    Object.assign(this, { folder, io, workers, plant, judge });
    this.roll = dice(`${seed} configuration`);
    this.journal = join(folder, 'journal');
    process.on('exit', () => this.children.forEach((child) => child.kill('SIGKILL')));
  }

  async start() {
    this.ports = await this.freePorts(
      'plain',
      'secure',
      'admin',
      'control',
      'collector',
      'mainPeer',
      'front',
      'frontAdmin',
      'frontPeer',
      'counter',
      'envoyControl',
    );
    this.envoyControl = new EnvoyControl(this.ports, this.judge);
    this.authority = await Authority.create('soak');
    const tls = { ...asOptions(await this.authority.issue(NAMES)), ca: this.authority.pem };
    for (const name of ['a', 'b', 'c', 'd']) {
      const ports = await this.freePorts('h1', 'h2', 'tls', 'grpc');
      const file = join(this.folder, `${name}.json`);
      const { journal, plant } = this;
      writeFileSync(file, JSON.stringify({ name, ports, tls, journal, plant }));
      this.origins.push({ name, ports, file });
    }
    this.steady = this.origins.pop();
    mkdirSync(join(this.folder, 'mesh'));
    await this.rotate();
    this.publish();
    const origins = [...this.origins, this.steady].map((origin) => this.startOrigin(origin));
    await Promise.all([...origins, this.startStub(), this.startCollector()]);
    await this.envoyControl.start();
    await this.startMain();
    await this.startFront();
  }

  async freePorts(...names) {
    const ports = {};
    for (const name of names) {
      do ports[name] = await freePort();
      while (this.taken.has(ports[name]));
      this.taken.add(ports[name]);
    }
    return ports;
  }

  /** Resolves when it has printed `ready`. Its output goes to NAME.stdout and NAME.stderr. */
  launch(name, args, ready) {
    const env = { ...CLEAN_ENV, SOAK_PLANT: this.plant ?? '' };
    const child = spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'pipe'] });
    this.children.add(child);
    return new Promise((resolve, reject) => {
      for (const stream of ['stdout', 'stderr']) {
        child[stream].setEncoding('utf8').on('data', (text) => {
          appendFileSync(join(this.folder, `${name}.${stream}`), text);
          child.emit('printed', text);
          if (ready.test(text)) resolve(child);
        });
      }
      child.on('exit', (code, signal) => {
        if (!this.children.delete(child)) return;
        const error = new Error(`${name} ended with ${code ?? signal}; see ${name}.stderr`);
        this.judge.abort(error);
        reject(error);
      });
    });
  }

  async kill(child, signal = 'SIGKILL') {
    this.children.delete(child);
    child.kill(signal);
    const [code] = await once(child, 'exit');
    return code;
  }

  async startOrigin(origin) {
    origin.child = await this.launch(origin.name, [here('origin.js'), origin.file], /^ready/m);
  }

  async startStub() {
    const folder = join(this.folder, 'mesh');
    const args = ['control', '--config', folder, '--listen', `127.0.0.1:${this.ports.control}`];
    this.stub = await this.launch('stub', [PILLION, ...args], /listening/);
  }

  startSidecar(name, { control, admin }, flags, ready) {
    const args = [
      ...['--expose-gc', '--import', here('probe.js'), PILLION, 'run', '--node-id', name],
      ...['--control', `127.0.0.1:${control}`, '--admin', `127.0.0.1:${admin}`],
      ...['--io', this.io, '--memory-limit', String(MEMORY_LIMIT)],
      ...['--state-dir', join(this.folder, `${name}-state`), ...flags],
    ];
    return this.launch(name, args, ready);
  }

  async startMain() {
    const flags = ['--workers', this.workers];
    this.sidecar = await this.startSidecar('main', this.ports, flags, /secure is listening/);
    const isReady = async () => (await this.admin('/ready')).status === 200;
    await this.judge.eventually('recovery', 'the main sidecar to be ready', isReady);
    const log = readFileSync(join(this.folder, 'main.stderr'), 'utf8');
    const serving = [...log.matchAll(/is serving, as process (\d+)/g)];
    this.workerPids = serving.map(([, pid]) => Number(pid));
    this.sidecar.on('printed', (text) => {
      const ended = /worker \d+ has ended.*/.exec(text);
      if (ended) this.judge.abort(new Error(`${ended[0]}; see main.stderr`));
    });
  }

  /** It has Envoy's resources, sends all on to the main sidecar, and is that one's peer. */
  async startFront() {
    const file = join(this.folder, 'front.json');
    writeFileSync(file, JSON.stringify(frontFile(this)));
    const ports = { control: this.ports.envoyControl, admin: this.ports.frontAdmin };
    const flags = ['--resources', 'envoy', '--xds', 'sotw', '--config', file];
    this.front = await this.startSidecar('front', ports, flags, /front is listening/);
  }

  async startCollector() {
    this.collector = http.createServer((request, response) => {
      if (this.collectorMood === 'hung') return;
      if (this.collectorMood === 'well') this.exports++;
      else response.statusCode = 503;
      request.resume().on('end', () => response.end());
    });
    await once(this.collector.listen(this.ports.collector, '127.0.0.1'), 'listening');
  }

  stopCollector() {
    this.collector.close();
    this.collector.closeAllConnections();
  }

  admin(path) {
    return send(this.ports.admin, { path });
  }

  /** The next version has the new certificate. */
  async rotate() {
    this.identity = await this.authority.issue(NAMES);
  }

  publish() {
    const draft = join(this.folder, 'draft.json');
    writeFileSync(draft, JSON.stringify(configuration(this, ++this.version, this.roll)));
    renameSync(draft, join(this.folder, 'mesh', 'mesh.json'));
    this.envoyControl.publish(this.version);
  }
}
