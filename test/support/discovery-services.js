// Envoy's discovery services of one type each, over gRPC and REST, and the files that stand for them.
import { renameSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import { json as readJson } from 'node:stream/consumers';
import { adsService } from '#sidecar/model/ads.js';
import { encodeEnvoy } from './envoy-wire.js';

const nameOf = (resource) => resource.name ?? resource.cluster_name;

/** As Envoy demands, by a rename. */
export function replaceFile(path, content) {
  writeFileSync(`${path}.new`, typeof content === 'string' ? content : JSON.stringify(content));
  renameSync(`${path}.new`, path);
}

function framed(bytes) {
  const head = Buffer.alloc(5);
  head.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([head, bytes]);
}

function onMessages(stream, handle) {
  let held = Buffer.alloc(0);
  stream.on('data', (bytes) => {
    held = Buffer.concat([held, bytes]);
    while (held.length >= 5 && held.length >= 5 + held.readUInt32BE(1)) {
      const end = 5 + held.readUInt32BE(1);
      handle(held.subarray(5, end));
      held = held.subarray(end);
    }
  });
}

/** Its resources are JSON with an "@type". `grpc` and `rest` are servers that do not listen yet. */
export class DiscoveryServices {
  /** Each stream or REST call: its `path`, `headers` and `requests`. */
  calls = [];
  #resources;
  #version = 1;
  #watchers = new Set();

  constructor(resources, tls) {
    this.#resources = resources;
    this.grpc = tls ? http2.createSecureServer(tls) : http2.createServer();
    this.grpc.on('stream', (stream, headers) => this.#stream(stream, headers));
    this.rest = http.createServer((request, response) => void this.#fetch(request, response));
  }

  set(resources) {
    this.#resources = resources;
    this.#version++;
    for (const send of this.#watchers) send();
  }

  #select(typeUrl, names = []) {
    return this.#resources.filter(
      (one) => one['@type'] === typeUrl && (names.length === 0 || names.includes(nameOf(one))),
    );
  }

  #stream(stream, headers) {
    const path = headers[':path'];
    const requests = [];
    const isDelta = path.includes('/Delta');
    const method = adsService[isDelta ? 'delta' : 'sotw'];
    const send = () => {
      const [{ typeUrl, resourceNames, resourceNamesSubscribe }] = requests;
      const version = String(this.#version);
      const selected = this.#select(typeUrl, resourceNames ?? resourceNamesSubscribe);
      const resources = selected.map(({ '@type': type_url, ...fields }) => {
        const resource = { type_url, value: encodeEnvoy(type_url, fields) };
        return isDelta ? { name: nameOf(fields), version, resource } : resource;
      });
      const response = { typeUrl, nonce: version, versionInfo: version, resources };
      if (resources.length > 0 && stream.writable)
        stream.write(framed(method.responseSerialize(response)));
    };
    this.calls.push({ path, headers, requests });
    stream.on('error', () => {}).on('close', () => this.#watchers.delete(send));
    stream.respond({ ':status': 200, 'content-type': 'application/grpc' });
    onMessages(stream, (bytes) => {
      if (requests.push(method.requestDeserialize(bytes)) > 1) return;
      this.#watchers.add(send);
      send();
    });
  }

  async #fetch(request, response) {
    const asked = await readJson(request).catch(() => null);
    if (asked === null) return;
    this.calls.push({ path: request.url, headers: request.headers, requests: [asked] });
    const version_info = String(this.#version);
    if (asked.version_info === version_info) return void response.writeHead(304).end();
    const resources = this.#select(asked.type_url, asked.resource_names);
    response.end(JSON.stringify({ version_info, resources }));
  }
}
