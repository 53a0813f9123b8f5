// Pillion as the sidecar of real istiod and pilot-agent, in namespaces with no route out. Needs root.
//
// One mesh serves every file in scenarios/, a scenario at a time. It has the pod `client`, and the
// service `web` (see rig/app.js for its ports) with the pods `web-v1` and `web-v2`.
//
//   scenario('routing: a header chooses the version', async (t, { mesh, client, v1, v2, outside }) => {
//     await mesh.apply(t, `kind: VirtualService ...`);   // resolves when every proxy has acknowledged
//     t.is((await client.request('http://web/')).json.pod, 'web-v2');
//   });
//
// What a scenario adds with `apply`, `configure`, `addService` or `addPods` (rig/mesh.js) goes when it
// ends. A new pod costs seconds, so use the standing ones where they do. Servers and clients run in
// the test's process, on sockets of a pod or of `outside` (rig/host.js).
//
//   npx ava --config test/interop/ava.config.js test/interop/istio/istio.test.js -m 'routing:*'
//
// ISTIO_PROXY=envoy runs stock Envoy in Pillion's place, which is how an expectation is proven.
// ISTIO_CLIENT and ISTIO_SERVER choose for one side. Go builds Istio's programs into .cache/istio,
// unless ISTIOD, PILOT_AGENT and ISTIOCTL name ready ones. ENVOY and BOOTSTRAP_TEMPLATE may be set too.
import { readdirSync } from 'node:fs';

const folder = new URL('scenarios/', import.meta.url);
const files = readdirSync(folder).sort();
// Ava wants all tests declared at once, so the files are imported by one module.
const imports = files.map((file) => `import ${JSON.stringify(new URL(file, folder))};`);
await import(`data:text/javascript,${encodeURIComponent(imports.join('\n'))}`);
