// The demo's mesh: services "shop" and "stock", a sidecar process beside each, and the control stub.
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { ControlStub } from '../../../control-stub/stub.js';
import { Diagnostics } from '../../base/diagnostics.js';
import { Authority } from './authority.js';

export const PILLION = fileURLToPath(new URL('../../../../bin/pillion.js', import.meta.url));

export async function get(
  url: string,
  traceparent?: string,
): Promise<{ status: number; body: string }> {
  const request = http.get(url, { headers: traceparent === undefined ? {} : { traceparent } });
  const [response] = (await once(request, 'response')) as [http.IncomingMessage];
  return { status: response.statusCode ?? 0, body: await text(response) };
}

export async function serve(handler: http.RequestListener): Promise<string> {
  const server = http.createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export function startStock(instance: string): Promise<string> {
  return serve(({ headers }, response) => {
    const caller = /URI=([^;]+)/.exec(String(headers['x-forwarded-client-cert']))?.[1];
    response.end(`3 helmets in stock, says ${instance} to ${caller ?? 'a stranger'}\n`);
  });
}

export function identityOf(node: string): string {
  return `spiffe://demo/${node}`;
}

/** With `caller`, it takes only mutual TLS, and only from that node. */
function listener(name: string, cluster: string, caller?: string): string {
  const tls =
    caller === undefined
      ? ''
      : `
        tls:
          certificates: [{ secret: identity }]
          client_auth: { ca: trust, allowed_ids: ["${identityOf(caller)}"] }`;
  return `  - name: ${name}
    binds:
      - address: "127.0.0.1:0"${tls}
    strict_paths: true
    routes: [{ match: { path_prefix: / }, cluster: ${cluster} }]\n`;
}

function cluster(name: string, server: string, address: string): string {
  return `  - name: ${name}
    servers:
      - { name: ${server}, address: "${address}" }\n`;
}

/** More of a cluster: its servers must prove to be that node. */
function mutualTls(node: string): string {
  return `    transport:
      tls: { certificate: identity, ca: trust, allowed_ids: ["${identityOf(node)}"] }\n`;
}

async function secrets(authority: Authority, node: string): Promise<string> {
  const issued = await authority.issue({ commonName: node, names: [identityOf(node)], days: 30 });
  return `  - name: identity
    certificate_chain: ${JSON.stringify(issued.certificateChain)}
    private_key: ${JSON.stringify(issued.privateKey)}
  - name: trust
    trusted_ca: ${JSON.stringify(authority.pem)}\n`;
}

export class Mesh {
  readonly folder = mkdtempSync(join(tmpdir(), 'pillion-demo-'));
  /** By sidecar and listener, as in "shop inbound"; the admin port is "shop admin". */
  readonly addresses = new Map<string, string>();
  private readonly children: ChildProcess[] = [];

  /** `env` tells the sidecars where to send their spans. */
  constructor(private readonly env: NodeJS.ProcessEnv) {
    process.on('exit', () => {
      for (const child of this.children) child.kill();
      rmSync(this.folder, { recursive: true, force: true });
    });
  }

  async start(): Promise<ControlStub> {
    const stockApp = await startStock('stock-1');
    const authority = await Authority.create('demo');
    const shopSecrets = await secrets(authority, 'shop');
    this.describe(
      'stock',
      listener('inbound', 'stock-app', 'shop'),
      cluster('stock-app', 'stock-1', stockApp),
      await secrets(authority, 'stock'),
    );
    const stub = await ControlStub.start({
      config: [this.folder],
      listen: '127.0.0.1:0',
      diagnostics: new Diagnostics(undefined, 'warn'),
    });
    const shopApp = await serve((request, response) => void this.shop(request, response));
    const stockReady = this.startSidecar('stock', stub.address, 1);
    const shopReady = this.startSidecar('shop', stub.address, 2);
    const describeShop = stockReady.then(() => {
      const clusters =
        cluster('shop-app', 'shop-1', shopApp) +
        cluster('stock', 'sidecar', this.address('stock inbound')) +
        mutualTls('stock');
      this.describe(
        'shop',
        listener('inbound', 'shop-app') + listener('outbound', 'stock'),
        clusters,
        shopSecrets,
      );
    });
    await Promise.all([describeShop, shopReady]);
    return stub;
  }

  address(name: string): string {
    return this.addresses.get(name) ?? '';
  }

  /** Stops the sidecars, which flushes their spans. */
  async stop(): Promise<void> {
    const alive = this.children.filter((child) => child.kill());
    await Promise.all(alive.map((child) => once(child, 'exit')));
  }

  /** All that an application does for tracing is to pass `traceparent` on. */
  private async shop(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    const url = `http://${this.address('shop outbound')}/stock`;
    const answer = await get(url, request.headers.traceparent as string).catch(() => ({
      status: 502,
      body: '',
    }));
    response.writeHead(answer.status).end(answer.body);
  }

  private describe(node: string, listeners: string, clusters: string, secrets: string): void {
    const yaml = `selector: { node_ids: [${node}] }\nlisteners:\n${listeners}clusters:\n${clusters}secrets:\n${secrets}`;
    writeFileSync(join(this.folder, `${node}.yaml`), yaml);
  }

  private startSidecar(node: string, control: string, listeners: number): Promise<void> {
    const args = [
      PILLION,
      'run',
      '--node-id',
      node,
      '--control',
      control,
      '--admin',
      '127.0.0.1:0',
    ];
    const env = { ...this.env, OTEL_SERVICE_NAME: node };
    // In a group of its own, so that Ctrl-C reaches only the demo, which then stops it in order.
    const child = spawn(process.execPath, args, {
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
      detached: true,
    });
    this.children.push(child);
    let awaited = listeners + 1;
    return new Promise((resolve, reject) => {
      child.on('exit', () => reject(new Error(`the sidecar of ${node} has stopped`)));
      createInterface(child.stderr).on('line', (line) => {
        const bound = /(\w+)(?::| is) listening on (\S+)/.exec(line);
        if (bound !== null) this.addresses.set(`${node} ${bound[1]}`, bound[2]);
        if (bound !== null && --awaited === 0) resolve();
        if (!line.includes(' info ')) console.error(`[${node}] ${line}`);
      });
    });
  }
}
