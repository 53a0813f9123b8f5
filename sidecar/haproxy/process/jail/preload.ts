// Loads what traffic or a CLI command could otherwise be the first to ask for.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { loadPackage, loadPartAt } from '../../../base/load.js';
import { readManifest } from '../../../base/manifest.js';
import { isInstalled } from '../../../base/optional.js';

/** The build lists the parts that are loaded lazily. */
const PARTS_FILE = new URL('../../../../lazy-parts.json', import.meta.url);

/** Only a configuration asks for these, and it has been applied. They would bring large libraries. */
const CONFIGURED_PARTS = [
  /^(admin|cli|discovery|envoy|workers)\//,
  /^extensions\/(acme|sds|modules)\/(?!.*(cli|commands|haproxy|rules))/,
  /^telemetry\/(export|traces)\//,
  /^filters\/(authorization|export|rate-service)\b/,
  /^filters\/log\/otlp/,
];

/** Those that a command can bring into use, by adding a pattern, a server or an OCSP response. */
const PACKAGES = ['re2js', '@node-rs/xxhash', 'pkijs'];

/** OpenTelemetry's gRPC exporters load these at their first export. */
function finishGrpcExporters(): void {
  for (const module of Object.values(createRequire(import.meta.url).cache)) {
    if (!module?.filename?.endsWith('/grpc-exporter-transport.js')) continue;
    module.require('@grpc/grpc-js');
    module.require('./create-service-client-constructor');
  }
}

export function preload(): void {
  const parts: string[] = JSON.parse(readFileSync(PARTS_FILE, 'utf8'));
  for (const part of parts)
    if (!CONFIGURED_PARTS.some((pattern) => pattern.test(part))) loadPartAt(part);
  for (const name of PACKAGES.filter(isInstalled)) loadPackage(name);
  finishGrpcExporters();
  readManifest();
  // The time zone is read at its first use.
  new Date().toString();
}
