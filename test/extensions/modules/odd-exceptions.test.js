// The handler of last resort survives a thrown value that is hard to put into words.
import { dirname } from 'node:path';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';

const MODULE = `
const values = {
  frames: () => Object.assign(new Error('x'), { stack: [{}] }),
  number: () => Object.assign(new Error('x'), { stack: 5 }),
  getter: () => Object.defineProperty(new Error('x'), 'stack', { get() { throw new Error('y'); } }),
  revoked() {
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    return proxy;
  },
};
function throwLater(stream) {
  const value = values[stream.request.headers.get('x-throw')]();
  return new Promise((resolve) => {
    setImmediate(() => { throw value; });
    setImmediate(resolve);
  });
}
export default { filter: { onRequest: throwLater } };`;

test('a stray exception whose stack is not text does not end the process', async (t) => {
  const [origin, port] = [await startOrigin(t), await freePort()];
  const file = scratchFile(t, MODULE, 'odd.js');
  const binds = [{ address: `127.0.0.1:${port}` }];
  const mesh = {
    modules: [{ name: 'odd', file }],
    clusters: [{ name: 'app', servers: [{ name: 's', address: origin.address }] }],
    listeners: [
      { name: 'in', binds, default_cluster: 'app', filters: [{ module: { name: 'odd' } }] },
    ],
  };
  const config = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const sidecar = await startSidecar(t, ['--config', config, '--module-dir', dirname(file)]);
  await sidecar.ready();
  for (const kind of ['frames', 'number', 'getter', 'revoked'])
    t.is((await send(port, { headers: { 'x-throw': kind } })).status, 200, kind);
});
