// The application of every pod. It runs in the test's process, on sockets of the pod.
import { EventEmitter, on } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import grpc from '@grpc/grpc-js';
import { WebSocketServer } from 'ws';
import { ECHO, SERVICE } from '#support/grpc.js';

/** The ports of a service in front of it. Istio must find the protocol of `sniffed` by itself. */
export const PORTS = [
  { name: 'http', port: 80, targetPort: 8080 },
  { name: 'sniffed', port: 8081, targetPort: 8081 },
  { name: 'grpc', port: 8090, targetPort: 8090 },
  { name: 'tcp', port: 9000, targetPort: 9000 },
];

export class App {
  /** What it was asked over HTTP since the scenario began. */
  requests = [];
  #handlers = new Map();
  #events = new EventEmitter();

  constructor(name) {
    this.name = name;
  }

  /** Has `handler(request, response)` answer a path for the length of the test. */
  handle(t, path, handler) {
    this.#handlers.set(path, handler);
    t.teardown(() => this.#handlers.delete(path));
  }

  /** Resolves to the first request for the URL, past or future. */
  async received(url) {
    const past = this.requests.find((request) => request.url === url);
    if (past) return past;
    for await (const [request] of on(this.#events, 'request')) {
      if (request.url === url) return request;
    }
  }

  /** HTTP tells what it was asked, with the status in `?status=`. WebSockets echo. */
  httpServer(server = http.createServer({ keepAliveTimeout: 0 })) {
    server.on('request', (request, response) => {
      const { method, url, headers, socket } = request;
      const seen = { pod: this.name, method, url, headers, from: socket.remoteAddress };
      this.requests.push(seen);
      this.#events.emit('request', seen);
      const { pathname, searchParams } = new URL(`http://app${url.replace(/^[^/]/, '/$&')}`);
      const handler = this.#handlers.get(pathname);
      if (handler) return handler(request, response);
      response.statusCode = Number(searchParams.get('status') ?? 200);
      response.setHeader('content-type', 'application/json');
      request.resume().on('end', () => response.end(JSON.stringify(seen)));
    });
    new WebSocketServer({ server }).on('connection', (socket) => {
      socket.on('message', (data, binary) => socket.send(data, { binary })).on('error', () => {});
    });
    return server;
  }

  /** TCP says the pod's name in a line, and then echoes. */
  tcpServer() {
    return net.createServer((socket) => {
      socket.write(`${this.name}\n`);
      socket.pipe(socket);
    });
  }

  grpcServer() {
    const server = new grpc.Server();
    server.addService(SERVICE, ECHO);
    const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
    return net.createServer((socket) => injector.injectConnection(socket));
  }

  async listen(host) {
    await host.serve(host, this.httpServer(), 8080);
    await host.serve(host, this.httpServer(), 8081);
    await host.serve(host, this.grpcServer(), 8090);
    await host.serve(host, this.tcpServer(), 9000);
  }
}
