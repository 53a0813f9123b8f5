// Istio's resources and the probes that several scenarios share.
import { Peer } from '#support/wire.js';

export function resource(kind, name, spec, metadata) {
  return { kind, metadata: { name, ...metadata }, spec };
}

export const ON_WEB = { selector: { matchLabels: { app: 'web' } } };

/** The subsets v1 and v2 of `web`. */
export const VERSIONS = resource('DestinationRule', 'web', {
  host: 'web',
  subsets: ['v1', 'v2'].map((version) => ({ name: version, labels: { version } })),
});

export const toVersion = (subset, weight) => ({ destination: { host: 'web', subset }, weight });

export const webRoutes = (...http) => resource('VirtualService', 'web', { hosts: ['web'], http });

export const webTraffic = (trafficPolicy) =>
  resource('DestinationRule', 'web', { ...VERSIONS.spec, trafficPolicy });

export const webPolicy = (name, spec, metadata) =>
  resource('AuthorizationPolicy', name, { ...ON_WEB, ...spec }, metadata);

export const STRICT = resource(
  'PeerAuthentication',
  'default',
  { mtls: { mode: 'STRICT' } },
  { namespace: 'istio-system' },
);

function asClosed(error) {
  if (/^(ECONNRESET|EPIPE|EPROTO|ERR_SSL_)/.test(error.code)) return 'closed';
  throw error;
}

/** The status, or 'closed' if the connection ended with no answer. */
export function statusOf(from, url, options) {
  return from.request(url, options).then(({ status }) => status, asClosed);
}

async function readGreeting(socket) {
  // A port that no service names is sniffed, which waits for the client to speak. Envoy also checks
  // access only then, and may let the greeting through, so it is the echo that counts.
  const line = 'a first line, which is not HTTP\n';
  const answer = await new Peer(socket)
    .write(line)
    .through(line)
    .catch(() => 'closed');
  socket.destroy();
  return answer.split('\n')[0];
}

/** The pod that greets a TCP connection, or 'closed'. */
export function greeterOf(from, name, port = 9000) {
  return from.connect(name, port).then(readGreeting, asClosed);
}

/** Asks until the answer is `expected`, for a change that ends with no event. */
export async function eventually(ask, expected) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    const answer = await ask().catch((error) => error);
    if (answer === expected) return;
    if (Date.now() > deadline) throw new Error(`expected ${expected}, and last got ${answer}`);
  }
}

/** How often `ask` resolves to each value, in `count` calls one after another. */
export async function tally(count, ask) {
  const counts = {};
  for (let call = 0; call < count; call++) {
    const value = await ask(call);
    counts[value] = (counts[value] ?? 0) + 1;
  }
  return counts;
}

/** How many of `count` requests each pod answers. A failed one counts under its status. */
export function spread(from, count, url = 'http://web/', options = undefined) {
  return tally(count, async () => {
    const { json, status } = await from.request(url, options);
    return json?.pod ?? status;
  });
}
