import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import test from 'ava';
import { startFollower, startStub } from '#support/control.js';
import { scratchFolder } from '#support/files.js';
import { until } from '#support/wire.js';

function makeIdentity(t, name) {
  const [cert, key] = ['cert.pem', 'key.pem'].map((file) => join(scratchFolder(t), file));
  const options = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -addext subjectAltName=DNS:${name}`;
  execFileSync('openssl', [...options.split(' '), '-out', cert, '-keyout', key], {
    stdio: 'ignore',
  });
  return { cert, key };
}

test('TLS and mutual TLS to the control plane admit the right peers only', async (t) => {
  const [plane, sidecar, stranger] = ['control.test', 'sidecar.test', 'control.test'].map((name) =>
    makeIdentity(t, name),
  );
  const trusting = { ca: plane.cert, serverName: 'control.test' };
  for (const [clientCa, tls, expected] of [
    [undefined, trusting, ['app']],
    [undefined, { ...trusting, ca: stranger.cert }, []],
    [undefined, { ...trusting, serverName: 'other.test' }, []],
    [sidecar.cert, { ...trusting, ...sidecar }, ['app']],
    [sidecar.cert, { ...trusting, ...stranger }, []],
    [sidecar.cert, trusting, []],
    [sidecar.cert, undefined, []],
  ]) {
    const stub = await startStub(t, { tls: { ...plane, ca: clientCa } });
    stub.apply({ clusters: [{ name: 'app' }] });
    const { source, messages, names } = await startFollower(t, stub.address, { tls });
    await until(
      () =>
        source.servingFrom === 'control' ||
        messages.some((line) => line.includes('no control plane')),
    );
    t.deepEqual(names(), expected);
  }
});
