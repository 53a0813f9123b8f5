// Whom Envoy lets in, and believes, over TLS. `start` runs the proxy that must do so.
import { X509Certificate } from 'node:crypto';
import https from 'node:https';
import { cluster, tcpProxy, tlsSocket, typed } from '../envoy.js';
import { intermediateOf, issueWithChain } from '../intermediates.js';
import { listen } from '../origin.js';
import { asOptions, Authority, revoke } from '../pki.js';
import { ask, echo, http, policy, rbac, serve, statusOf } from './rig.js';

const INSPECTOR = {
  name: 'inspector',
  typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector'),
};
const root = await Authority.create('root');
const own = await root.issue({ names: ['spiffe://x/proxy', 'a.test'] });

const inline = (inline_string) => ({ inline_string });
const trusting = (authority, more) => ({ trusted_ca: inline(authority.pem), ...more });
const named = (san_type, matcher) => ({ match_typed_subject_alt_names: [{ san_type, matcher }] });

function terminating(common, fields) {
  const tls_certificates = [
    { certificate_chain: inline(own.certificateChain), private_key: inline(own.privateKey) },
  ];
  const socket = tlsSocket('Downstream', { common_tls_context: { tls_certificates, ...common } });
  return http({ socket, ...fields });
}

/** The names of those that get 200. */
async function passing(candidates, attempt) {
  const names = Object.keys(candidates);
  const statuses = await Promise.all(names.map((name) => attempt(candidates[name], name)));
  return names.filter((_, index) => statuses[index] === 200).join(' ');
}

function admitted(port, clients) {
  return passing(clients, (client) => statusOf(port, '/', [], asOptions(client)));
}

async function startSecure(t, issued) {
  const server = https.createServer(asOptions(issued), echo);
  await listen(t, server);
  return server.address().port;
}

function validationCases(test, start) {
  test('matchers see the alternative names of their type, and never the common name', async (t) => {
    const peers = {
      common: await root.issue({ commonName: 'a.b.test' }),
      dns: await root.issue({ names: ['A.b.test'] }),
      wild: await root.issue({ names: ['*.b.test'] }),
      wide: await root.issue({ names: ['*.test'] }),
      uri: await root.issue({ commonName: 'a.b.test', names: ['spiffe://x/a'] }),
      ip: await root.issue({ names: ['10.0.0.1'] }),
    };
    const untyped = { match_subject_alt_names: [{ prefix: 'spiffe' }, { exact: '10.0.0.1' }] };
    const cases = [
      [named('DNS', { exact: 'a.b.test' }), 'dns wild'],
      [named('DNS', { suffix: '.test' }), 'dns wild wide'],
      [named('URI', { safe_regex: { regex: 'spiffe://[^/]+/a' } }), 'uri'],
      [named('URI', { exact: 'spiffe://x/*' }), ''],
      [named('IP_ADDRESS', { exact: '10.0.0.1' }), 'ip'],
      [untyped, 'uri ip'],
      [{ ...untyped, ...named('DNS', { exact: 'c.test' }) }, 'wide'],
    ];
    const listeners = {
      out: http({ routes: [{ match: { prefix: '/' }, route: { cluster_header: 'to' } }] }),
    };
    const clusters = [];
    const servers = {};
    for (const [name, issued] of Object.entries(peers))
      servers[name] = await startSecure(t, issued);
    for (const [index, [matchers]] of cases.entries()) {
      const common_tls_context = { validation_context: trusting(root, matchers) };
      const transport_socket = tlsSocket('Upstream', { common_tls_context });
      listeners[`in${index}`] = terminating(common_tls_context);
      for (const [name, port] of Object.entries(servers))
        clusters.push(cluster(name + index, [port], { transport_socket }));
    }
    const byHost = {
      transport_socket: tlsSocket('Upstream', {
        common_tls_context: { validation_context: trusting(root) },
      }),
      upstream_http_protocol_options: { auto_sni: true, auto_san_validation: true },
    };
    for (const [name, port] of Object.entries(servers))
      clusters.push(cluster(name, [port], byHost));
    const ports = await serve(t, start, listeners, { clusters });
    const believed = (suffix) =>
      passing(servers, (_, name) =>
        statusOf(ports.out, '/', [`to: ${name}${suffix}`, 'host: a.b.test:80']),
      );
    for (const [index, [, wanted]] of cases.entries()) {
      t.is(await admitted(ports[`in${index}`], peers), wanted, `clients, case ${index}`);
      t.is(await believed(index), wanted, `servers, case ${index}`);
    }
    t.is(await believed(''), 'dns wild');
    t.is(await statusOf(ports.in0, '/', [], {}), 0);
  });

  test('a combined context keeps all that its secret does not replace', async (t) => {
    const other = await Authority.create('other');
    const clients = {
      a: await root.issue({ names: ['spiffe://x/a'] }),
      b: await root.issue({ names: ['spiffe://x/b'] }),
      revoked: await root.issue({ names: ['spiffe://x/c'] }),
      foreign: await other.issue({ names: ['spiffe://x/a'] }),
    };
    const crl = inline(await revoke(root, clients.revoked));
    const id = (name) => named('URI', { exact: `spiffe://x/${name}` });
    const cases = [
      [{ crl }, trusting(root), 'a b'],
      [trusting(root), { crl }, 'a b'],
      [trusting(other, { crl }), trusting(root), 'a b'],
      [id('a'), trusting(root, id('b')), 'a b'],
      [trusting(root), id('b'), 'b'],
      [{ match_subject_alt_names: [{ prefix: 'spiffe' }] }, trusting(root, id('b')), 'b'],
    ];
    const secrets = cases.map(([, pushed], at) => ({ name: `s${at}`, validation_context: pushed }));
    const listeners = cases.map(([usual], at) => {
      const combined_validation_context = {
        default_validation_context: usual,
        validation_context_sds_secret_config: { name: `s${at}` },
      };
      return [`in${at}`, terminating({ combined_validation_context })];
    });
    const ports = await serve(t, start, Object.fromEntries(listeners), { secrets });
    for (const [at, [, , wanted]] of cases.entries())
      t.is(await admitted(ports[`in${at}`], clients), wanted, `case ${at}`);
  });

  test('an intermediate vouches for what it has issued, while it is valid', async (t) => {
    const issuers = {
      own: await intermediateOf(root, 'own'),
      sibling: await intermediateOf(root, 'sibling'),
      expired: await intermediateOf(root, 'expired', -1),
    };
    const peers = { bare: await issuers.own.issue({}), direct: await root.issue({}) };
    for (const [name, issuer] of Object.entries(issuers))
      peers[name] = await issueWithChain(issuer, {});
    const context = {
      validation_context: { trusted_ca: inline(issuers.own.pem + issuers.expired.pem) },
    };
    const transport_socket = tlsSocket('Upstream', { common_tls_context: context });
    const clusters = [];
    for (const [name, issued] of Object.entries(peers))
      clusters.push(cluster(name, [await startSecure(t, issued)], { transport_socket }));
    const routes = [{ match: { prefix: '/' }, route: { cluster_header: 'to' } }];
    const ports = await serve(
      t,
      start,
      { in: terminating(context), out: http({ routes }) },
      { clusters },
    );
    t.is(await admitted(ports.in, peers), 'bare own');
    t.is(await passing(peers, (_, name) => statusOf(ports.out, '/', [`to: ${name}`])), 'bare own');
  });
}

function identityCases(test, start) {
  test('RBAC sees the server name, whether TLS ends here or passes through', async (t) => {
    const asking = (exact) => ({ requested_server_name: { exact } });
    const passThrough = (action, name) => {
      const config = { stat_prefix: 'r', ...policy(action, asking(name)) };
      const guard = { name: 'rbac', typed_config: typed('filters.network.rbac.v3.RBAC', config) };
      return {
        listener_filters: [INSPECTOR],
        filter_chains: [{ filters: [guard, tcpProxy('secure')] }],
      };
    };
    const listeners = {
      deny: passThrough('DENY', 'b.test'),
      allow: passThrough('ALLOW', 'b.test'),
      nameless: passThrough('DENY', ''),
      chained: {
        ...passThrough('DENY', 'b.test'),
        default_filter_chain: { filters: [tcpProxy('app')] },
      },
      ending: {
        listener_filters: [INSPECTOR],
        ...terminating({}, { filters: [rbac('DENY', asking('b.test'))] }),
      },
    };
    listeners.chained.filter_chains[0].filter_chain_match = { transport_protocol: 'tls' };
    const clusters = [cluster('secure', [await startSecure(t, own)])];
    const ports = await serve(t, start, listeners, { clusters });
    const names = { a: 'a.test', b: 'b.test', upper: 'B.test', none: '' };
    const served = (port) =>
      passing(names, (servername) => statusOf(port, '/', [], { servername }));
    t.is(await served(ports.deny), 'a none');
    t.is(await served(ports.allow), 'b upper');
    t.is(await served(ports.nameless), 'a b upper');
    t.is(await served(ports.chained), 'a none');
    t.is(await served(ports.ending), 'a none');
  });

  test('a principal is any URI name, DNS name or subject of the client', async (t) => {
    const clients = {
      all: await root.issue({ commonName: 'c', names: ['spiffe://x/a', 'spiffe://x/b', 'd.test'] }),
      other: await root.issue({ commonName: 'd.test' }),
    };
    const principals = ['spiffe://x/b', 'd.test', 'CN=c'];
    const listeners = principals.map((exact, at) => {
      const filters = [rbac('ALLOW', undefined, { authenticated: { principal_name: { exact } } })];
      return [`in${at}`, terminating({ validation_context: trusting(root) }, { filters })];
    });
    const ports = await serve(t, start, Object.fromEntries(listeners));
    for (const [at, name] of principals.entries())
      t.is(await admitted(ports[`in${at}`], clients), 'all', name);
  });

  test('x-forwarded-client-cert follows its mode, and has the chosen parts', async (t) => {
    const issuer = await intermediateOf(root, 'issuer');
    const client = await issueWithChain(issuer, {
      commonName: 'c',
      names: ['spiffe://x/a', 'd.test'],
    });
    const leaf = new X509Certificate(client.certificateChain);
    const base = `By=spiffe://x/proxy;Hash=${leaf.fingerprint256.replaceAll(':', '').toLowerCase()}`;
    const [cert, chain] = [String(leaf), client.certificateChain].map(encodeURIComponent);
    const cases = [
      ['SANITIZE', {}, undefined],
      ['FORWARD_ONLY', { uri: true }, 'sent'],
      ['ALWAYS_FORWARD_ONLY', {}, 'sent', 'sent'],
      ['APPEND_FORWARD', { uri: true }, `sent,${base};URI=spiffe://x/a`],
      ['SANITIZE_SET', {}, base],
      [
        'SANITIZE_SET',
        { cert: true, chain: true, subject: true, uri: true, dns: true },
        `${base};Cert="${cert}";Chain="${chain}";Subject="CN=c";URI=spiffe://x/a;DNS=d.test`,
      ],
    ];
    const listeners = cases.map(([mode, parts], at) => {
      const fields = { forward_client_cert_details: mode, set_current_client_cert_details: parts };
      return [`in${at}`, terminating({ validation_context: trusting(root) }, fields)];
    });
    const ports = await serve(t, start, Object.fromEntries(listeners));
    const arriving = async (port, options) => {
      const { headers } = await ask(port, '/', ['x-forwarded-client-cert: sent'], options);
      return headers['x-forwarded-client-cert'];
    };
    for (const [at, [mode, , proved, anonymous]] of cases.entries()) {
      t.is(await arriving(ports[`in${at}`], asOptions(client)), proved, mode);
      t.is(await arriving(ports[`in${at}`], {}), anonymous, mode);
    }
  });
}

export function tlsCases(test, start) {
  validationCases(test, start);
  identityCases(test, start);
}
