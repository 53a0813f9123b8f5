// The processes of a soak, on loopback: the sidecar, the control stub, three servers and a collector.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { configuration } from './configuration.js';
import { dice } from './payload.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const PILLION = here('../../bin/pillion.js');
const NAMES = { names: ['localhost'] };
const CLEAN_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(OTEL|PILLION)_/.test(name)),
);

export class Mesh {
  children = new Set();
  taken = new Set();
  origins = [];
  version = 0;
  exports = 0;
  /** 'well', or how the collector fails: 'hung' or 'busy'. */
  collectorMood = 'well';

  constructor({ folder, seed, io, plant }, judge) {
    Object.assign(this, { folder, io, plant, judge });
    this.roll = dice(`${seed} configuration`);
    this.journal = join(folder, 'journal');
    process.on('exit', () => this.children.forEach((child) => child.kill('SIGKILL')));
  }

  async start() {
    this.ports = await this.freePorts('plain', 'secure', 'admin', 'control', 'collector');
    this.authority = await Authority.create('soak');
    const tls = { ...asOptions(await this.authority.issue(NAMES)), ca: this.authority.pem };
    for (const name of ['a', 'b', 'c']) {
      const ports = await this.freePorts('h1', 'h2', 'tls', 'grpc');
      const file = join(this.folder, `${name}.json`);
      const { journal, plant } = this;
      writeFileSync(file, JSON.stringify({ name, ports, tls, journal, plant }));
      this.origins.push({ name, ports, file });
    }
    mkdirSync(join(this.folder, 'mesh'));
    await this.rotate();
    this.publish();
    const origins = this.origins.map((origin) => this.startOrigin(origin));
    await Promise.all([...origins, this.startStub(), this.startCollector()]);
    await this.startSidecar();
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

  async startSidecar() {
    const args = [
      ...['--expose-gc', '--import', here('probe.js'), PILLION, 'run'],
      ...['--control', `127.0.0.1:${this.ports.control}`, '--node-id', 'soak'],
      ...['--admin', `127.0.0.1:${this.ports.admin}`, '--io', this.io],
      ...['--state-dir', join(this.folder, 'state')],
    ];
    this.sidecar = await this.launch('sidecar', args, /secure is listening/);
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
  }
}
