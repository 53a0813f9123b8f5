// What one case has around it: names, addresses, files and origins. They are the same for both proxies.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { listen } from '#support/origin.js';
import { fieldsOf } from './client.js';

/** How many cases can share a process. */
export const SLOTS = 200;
const PORTS_OF_SLOT = 100;
const FIRST_PORT = 10_000;

/** A loopback address of this process's own, so that its ports are known to be free before they are bound. */
export const HOST = `127.${64 + (process.pid >> 16)}.${(process.pid >> 8) & 255}.${process.pid & 255}`;
export const ADMIN_PORT = FIRST_PORT - 1;

export const addressAt = (port) => ({ socket_address: { address: HOST, port_value: port } });

/** Stands in for a test, where a helper wants one only for its `teardown`. */
export class Scope {
  #steps = [];

  teardown(step) {
    this.#steps.push(step);
  }

  async close() {
    for (const step of this.#steps.splice(0).reverse()) await step();
  }
}

function serverOf({ http2: isHttp2, tls }) {
  if (isHttp2) return tls ? http2.createSecureServer(tls) : http2.createServer();
  const lenient = { requireHostHeader: false, maxHeaderSize: 1 << 20 };
  const server = tls ? https.createServer({ ...lenient, ...tls }) : http.createServer(lenient);
  // Node would announce its own timeout in a header.
  server.keepAliveTimeout = 0;
  return server;
}

export class World {
  /** For helpers that take a test. What they start is stopped once the proxy has stopped. */
  t = new Scope();
  host = HOST;
  /** What the origins have seen, in order. */
  attempts = [];
  #slot;
  #ports = new Map();
  #servers = [];

  constructor(slot) {
    this.#slot = slot;
  }

  /** A name that no other case has. */
  name(label) {
    return `c${this.#slot}-${label}`;
  }

  /** The label's port on `host`. Nothing listens there unless the case says so. */
  port(label) {
    if (!this.#ports.has(label)) {
      if (this.#ports.size === PORTS_OF_SLOT) throw new Error('a case has too many ports');
      this.#ports.set(label, FIRST_PORT + this.#slot * PORTS_OF_SLOT + this.#ports.size);
    }
    return this.#ports.get(label);
  }

  /** The same as one of Envoy's addresses. */
  address(label) {
    return addressAt(this.port(label));
  }

  /** The path of a file of the case's own. It is written if there is content. */
  file(label, content) {
    const folder = join(tmpdir(), `pillion-generated-${process.pid}-${this.#slot}`);
    mkdirSync(folder, { recursive: true });
    this.t.teardown(() => rmSync(folder, { recursive: true, force: true }));
    if (content !== undefined) writeFileSync(join(folder, label), content);
    return join(folder, label);
  }

  /** Any server of node:net's kind. It listens at the label's port before the proxy starts. */
  serve(label, server) {
    this.#servers.push({ server, port: this.port(label) });
    return server;
  }

  /**
   * An HTTP server whose requests count as attempts. `answer(request, response, attempt)` runs once the body has
   * come, and by default sends the label. The options are `http2`, `tls` (node:tls's), `keepCase` for the names of
   * headers, and `ignore(request)` for what is no attempt, such as a health check.
   */
  origin(label, answer = (_, response) => response.end(label), options = {}) {
    const record = (request) => {
      const attempt = {
        server: label,
        method: request.method,
        path: request.url,
        headers: fieldsOf(request.rawHeaders, options.keepCase),
        body: '',
      };
      if (!options.ignore?.(request)) this.attempts.push(attempt);
      return attempt;
    };
    const onRequest = (request, response) => {
      const attempt = record(request);
      response.sendDate = false;
      request.on('error', () => {});
      request.on('data', (bytes) => (attempt.body += bytes.toString('latin1')));
      request.on('end', () => {
        if (request.rawTrailers.length > 0) attempt.trailers = fieldsOf(request.rawTrailers);
        answer(request, response, attempt);
      });
    };
    const onUpgrade = (request, socket) => {
      record(request);
      const fields = `connection: upgrade\r\nupgrade: ${request.headers.upgrade}`;
      socket.pipe(socket).write(`HTTP/1.1 101 Switching Protocols\r\n${fields}\r\n\r\n`);
    };
    return this.serve(label, serverOf(options).on('request', onRequest).on('upgrade', onUpgrade));
  }

  /** A static cluster named `name(label)`. Its servers are labels, and those that nothing serves get a plain origin. */
  cluster(label, more = {}, servers = [label]) {
    const isServed = (one) => this.#servers.some(({ port }) => port === this.port(one));
    for (const one of servers) if (!isServed(one)) this.origin(one);
    const name = this.name(label);
    const lb_endpoints = servers.map((one) => ({ endpoint: { address: this.address(one) } }));
    const load_assignment = { cluster_name: name, endpoints: [{ lb_endpoints }] };
    return { name, connect_timeout: '5s', load_assignment, ...more };
  }

  async open() {
    for (const { server, port } of this.#servers)
      await listen(this.t, server, { host: HOST, port });
  }
}
