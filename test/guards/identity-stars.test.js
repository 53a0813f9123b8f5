import { join } from 'node:path';
import test from 'ava';
import { findIdentityStars } from '#sidecar/config/identity-stars.js';
import { resources } from '#support/engine.js';
import { pillion } from '#support/process.js';
import { writeFiles } from '#support/tls-files.js';

const withRule = (rule) => ({ filters: [{ access: { policies: [{ rules: [rule] }] } }] });

function warningsOf(listener) {
  const patternSets = [{ name: 'banned', patterns: ['spiffe://mesh/a', 'spiffe://mesh/test/*'] }];
  return findIdentityStars(resources({ patternSets, listeners: [{ name: 'in', ...listener }] }));
}

test('a "*" in an exact match on an identity is found wherever a condition can stand', (t) => {
  const jwt = { providers: [{ claims: [{ name: 'sub', variable: 'txn.sub' }] }] };
  const allowedNames = [{ type: 'uri', match: { exact: 'spiffe://mesh/*' } }];
  for (const listener of [
    { httpRequest: ['deny if { path / } { ssl_c_uri spiffe://mesh/a spiffe://mesh/test/* }'] },
    { httpRequest: ['allow if !{ ssl_c_s_dn(cn),lower -i -m str *.test }'] },
    { tcpRequestSession: ['reject if { ssl_c_uri -f banned }'] },
    { acls: ['tester ssl_c_dns *.test'] },
    { routes: [{ match: { condition: 'if { ssl_c_uri spiffe://*/a }' } }] },
    { filters: [{ jwt }, { rules: { httpRequest: ['deny if { var(txn.sub) -m str guest-* }'] } }] },
    { binds: [{ tls: { clientAuth: { allowedNames } } }] },
    withRule({ none: [{ principals: [{ exact: 'spiffe://mesh/*' }] }] }),
    withRule({ claims: [{ name: 'sub', values: [{ exact: 'guest-*' }] }] }),
  ])
    t.is(warningsOf(listener).length, 1, JSON.stringify(listener));
});

test('a "*" that is meant as it is taken gets no warning', (t) => {
  const httpRequest = [
    'deny if { ssl_c_uri -m reg ^spiffe://mesh/.*$ }',
    'deny if { ssl_c_uri spiffe://mesh/a } { url * }',
    'set-header x-note "ssl_c_uri *"',
  ];
  const binds = [{ tls: { clientAuth: { allowedIds: ['spiffe://mesh/*'] } } }];
  t.deepEqual(warningsOf({ httpRequest, binds }), []);
});

test('check prints the warning with its place, and still passes', async (t) => {
  const folder = writeFiles(t, {
    'mesh.yaml': `listeners:
  - name: in
    binds: [{ address: '127.0.0.1:0' }]
    http_request:
      - deny if { ssl_c_uri spiffe://mesh/test/* }
`,
  });
  const { code, stderr } = await pillion('check', join(folder, 'mesh.yaml'));
  t.is(code, 0);
  t.regex(stderr, /mesh\.yaml:5:\d+ .*warning: "spiffe:\/\/mesh\/test\/\*" .*no wildcard/);
});
