// Every kind of file means the same however it was saved, or is refused with the cause.
import { X509Certificate } from 'node:crypto';
import test from 'ava';
import { clientCredentials } from '#sidecar/model/rpc.js';
import { scratchFile } from '#support/files.js';
import { Authority } from '#support/pki.js';
import { pillion, simpleYaml, startSidecar } from '#support/process.js';
import { load, utf16, WAYS } from '#support/saved-files.js';

const authority = await Authority.create('ca');
const { certificateChain, privateKey } = await authority.issue({ names: ['site'] });

const HAPROXY = {
  'haproxy.cfg': `global
\tdefault-path config
\th1-case-adjust-file cases.txt
defaults
\tmode http
\ttimeout connect 1s
\ttimeout client 1s
\ttimeout server 1s
frontend in
\tbind 127.0.0.1:0 ssl crt-list sites.txt ca-file ca.pem verify required
\terrorfile 503 503.http
\thttp-request deny if { src -f blocked.acl }
\thttp-request set-header x-shop %[path,map(paths.map)]
backend agents
\tmode tcp
\tserver a 127.0.0.1:1
`,
  'cases.txt': 'x-shop X-Shop\n',
  'sites.txt': 'site.pem site\n',
  'site.pem': certificateChain + privateKey,
  'ca.pem': authority.pem,
  '503.http': 'HTTP/1.1 503 Closed\ncontent-type: text/plain\n\ncafé',
  'blocked.acl': '10.0.0.0/8\n192.168.0.1\n',
  'paths.map': '/a\tcafé\n/b thé\n',
};

const ENVOY = `static_resources:
  clusters:
    - { name: app, connect_timeout: 1s, type: STATIC }
`;

for (const [way, save] of Object.entries(WAYS)) {
  test(`haproxy.cfg and all that it names, and an Envoy bootstrap, with ${way}`, async (t) => {
    for (const files of [HAPROXY, { 'envoy.yaml': ENVOY }]) {
      const clean = await load(t, files);
      t.deepEqual(clean.problems, []);
      t.true(clean.specs.length > 0);
      t.deepEqual(await load(t, files, save), clean);
    }
  });

  test(`the control plane's TLS files with ${way}`, (t) => {
    const [ca, cert, key] = [authority.pem, certificateChain, privateKey].map((pem) =>
      scratchFile(t, save(pem), 'file.pem'),
    );
    t.notThrows(() => clientCredentials({ ca, cert, key }));
  });
}

test('files that were joined with cat, or pasted with an indent', async (t) => {
  const clean = await load(t, HAPROXY);
  for (const change of [
    { 'site.pem': certificateChain.trimEnd() + privateKey },
    { 'site.pem': Buffer.concat([Buffer.from(certificateChain), utf16(`\ufeff${privateKey}`)]) },
    { 'site.pem': HAPROXY['site.pem'].replace(/^/gm, '    ') },
    { 'paths.map': '\ufeff/a café\n\ufeff/b thé\n' },
  ])
    t.deepEqual(await load(t, { ...HAPROXY, ...change }), clean);
});

test('an Envoy bootstrap may have empty documents, anchors, an indent and camelCase', async (t) => {
  const clean = await load(t, { 'envoy.yaml': ENVOY });
  for (const text of [
    `---\n# nothing\n---\n${ENVOY}---\n`,
    ENVOY.replace('connect_timeout: 1s', '<<: &base { connect_timeout: 1s }'),
    ENVOY.replace(/^/gm, '  '),
    ENVOY.replace('_r', 'R').replace('_t', 'T').replace('STATIC', 'static'),
  ])
    t.deepEqual(await load(t, { 'envoy.yaml': text }), clean);
});

test('what cannot be read one way only is refused with its cause', async (t) => {
  const yaml = simpleYaml('127.0.0.1:1');
  const der = new X509Certificate(certificateChain).raw;
  for (const [files, cause] of [
    [{ 'a.yaml': `${ENVOY}---\n${ENVOY}` }, /a\.yaml:5:1 +a bootstrap is one document/],
    [{ 'a.yaml': `\`\`\`yaml\n${yaml}\`\`\`` }, /:1:1 .*Markdown fence/],
    [{ 'a.json': '// ours\n{\n"clusters": []\n}' }, /:1:1 .*a comment starts with "#"/],
    [{ 'a.yaml': 'clusters:\n- name:\u00a0a\n  balance: first\n' }, /:2:3 .*no-break/],
    [{ 'a.yaml': yaml.replace('clusters', 'Clusters') }, /did you mean "clusters"/],
    [{ 'a.yaml': yaml.replace('default_cluster', 'DEFAULT-CLUSTER') }, /mean "default_cluster"/],
    [{ 'a.yaml': ENVOY.replace('connect_timeout', 'CONNECT_TIMEOUT') }, /mean "connect_timeout"/],
    [{ 'a.yaml': Buffer.from('fffe00006100000', 'hex') }, /UTF-32/],
    [{ 'a.yaml': Buffer.concat([Buffer.from(yaml), utf16('# more')]) }, /line 5 has a NUL/],
    [{ 'a.cfg': 'global\n  MaxConn 1\n' }, /a\.cfg:2 .*did you mean "maxconn"/],
    [{ ...HAPROXY, 'site.pem': der }, /site\.pem: it is binary \(DER/],
    [{ ...HAPROXY, 'ca.pem': der }, /ca_file: it is binary \(DER/],
    [{ ...HAPROXY, 'paths.map': Buffer.from('/a thé', 'latin1') }, /paths\.map .*line 1 is not/],
  ])
    t.regex((await load(t, files)).problems.join('\n'), cause);
});

test('a token file, and a manifest to inject, from PowerShell', async (t) => {
  const save = WAYS["PowerShell's UTF-16"];
  const token = scratchFile(t, save('0123456789abcdef\n'), 'token');
  const config = scratchFile(t, simpleYaml('127.0.0.1:1'));
  await t.notThrowsAsync(startSidecar(t, ['--config', config, '--admin-token-file', token]));
  const pod = 'apiVersion: v1\nkind: Pod\nspec:\n  containers:\n    - { name: app, image: app }\n';
  const { stdout, stderr } = await pillion('inject', '--control', 'a:1', scratchFile(t, save(pod)));
  t.regex(stdout, /name: pillion/, stderr);
});
