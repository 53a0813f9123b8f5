// An authorization service that answers Envoy's Check call.
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import protobuf from 'protobufjs';
import { descriptor } from '#sidecar/model/generated/authorization.js';

const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const [Request, Response] = ['Request', 'Response'].map((name) =>
  root.lookupType(`envoy.service.auth.v3.Check${name}`),
);

export const ALLOWED = { status: { code: grpc.status.OK } };
export const DENIED = { status: { code: grpc.status.PERMISSION_DENIED } };

/** `decide` gets a check's attributes, and gives a CheckResponse or throws. `checks` collects them. */
export async function startJudge(t, decide) {
  const server = new grpc.Server();
  const checks = [];
  const handler = ({ request: { attributes } }, done) => {
    checks.push(attributes);
    try {
      done(null, decide(attributes));
    } catch {
      done({ code: grpc.status.INTERNAL });
    }
  };
  server.register(
    '/envoy.service.auth.v3.Authorization/Check',
    handler,
    (value) => Buffer.from(Response.encode(value).finish()),
    (bytes) => Request.decode(bytes),
    'unary',
  );
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  t.teardown(() => server.forceShutdown());
  return { port, checks };
}
