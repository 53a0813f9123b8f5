// What every mesh does with no configuration of its own.
import { callUnary } from '#support/grpc.js';
import { Peer } from '#support/wire.js';
import { scenario } from '../rig/scenario.js';

scenario('basics: HTTP goes over mutual TLS', async (t, { client }) => {
  const { status, json } = await client.request('http://web/');
  t.is(status, 200);
  t.is(json.from, '127.0.0.6');
  t.regex(
    json.headers['x-forwarded-client-cert'],
    /URI=spiffe:\/\/cluster.local\/ns\/default\/sa\/client$/,
  );
});

scenario('basics: a TCP server speaks first', async (t, { client }) => {
  const peer = new Peer(await client.connect('web', 9000));
  t.teardown(() => peer.socket.destroy());
  t.regex(await peer.through('\n'), /^web-v[12]\n$/);
  t.is(await peer.write('hello\n').through('\n'), 'hello\n');
});

scenario('basics: gRPC is answered', async (t, { client }) => {
  const stub = await client.grpc(t, 'web');
  t.is(await callUnary(stub, 'hello'), 'hello');
});

scenario('basics: a pod that is not ready gets no requests', async (t, { mesh, client, v1 }) => {
  mesh.setReady(v1, false);
  t.teardown(() => mesh.setReady(v1, true));
  await mesh.settle();
  for (let count = 0; count < 10; count++) {
    t.is((await client.request('http://web/')).json.pod, 'web-v2');
  }
});

scenario('basics: a VirtualService applies, and goes', async (t, { mesh, client }) => {
  const teapot = `
    kind: VirtualService
    metadata: { name: web }
    spec:
      hosts: [web]
      http: [{ directResponse: { status: 418 } }]`;
  await mesh.apply(t, teapot);
  t.is((await client.request('http://web/')).status, 418);
  await mesh.delete(teapot);
  t.is((await client.request('http://web/')).status, 200);
});
