// gRPC peers that are named by an IP address, which TLS has no server name for.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import test from 'ava';
import { scratchFolder } from '#support/files.js';
import { listen } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startSidecar } from '#support/process.js';

const authority = await Authority.create('ca');

/** `call` resolves to the path and the server name of the first call that it gets. */
async function startPeer(t, certifiedAddress) {
  const issued = await authority.issue({ names: [certifiedAddress] });
  const server = http2.createSecureServer(asOptions(issued));
  const { address } = await listen(t, server);
  const call = once(server, 'stream').then(([stream, headers]) => {
    stream.on('error', () => {});
    return { path: headers[':path'], serverName: stream.session.socket.servername };
  });
  const ca = join(scratchFolder(t), 'ca.pem');
  writeFileSync(ca, authority.pem);
  return { address, call, ca };
}

test('a control plane at an address is reached over TLS, with no server name', async (t) => {
  const { address, call, ca } = await startPeer(t, '127.0.0.1');
  await startSidecar(t, ['--control', address, '--control-ca', ca]);
  const { path, serverName } = await call;
  t.regex(path, /AggregatedDiscoveryService/);
  t.falsy(serverName);
});

test("a control plane's certificate must be for its address", async (t) => {
  const { address, ca } = await startPeer(t, '127.0.0.2');
  const sidecar = await startSidecar(t, ['--control', address, '--control-ca', ca]);
  t.truthy(await sidecar.printed(/127\.0\.0\.1 is not in the cert's list/));
});

test('a collector at an address is reached over gRPC with TLS', async (t) => {
  const { address, call, ca } = await startPeer(t, '127.0.0.1');
  const file = join(scratchFolder(t), 'empty.yaml');
  writeFileSync(file, 'clusters: [{ name: app }]');
  await startSidecar(t, ['--config', file], {
    OTEL_METRICS_EXPORTER: 'otlp',
    OTEL_METRIC_EXPORT_INTERVAL: '50',
    OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
    OTEL_EXPORTER_OTLP_ENDPOINT: `https://${address}`,
    OTEL_EXPORTER_OTLP_CERTIFICATE: ca,
  });
  const { path, serverName } = await call;
  t.regex(path, /MetricsService\/Export$/);
  t.falsy(serverName);
});
