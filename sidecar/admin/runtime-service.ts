// The gRPC RuntimeService: changes to one sidecar's servers, as an overlay on its other sources.
import grpc from '@grpc/grpc-js';
import type * as api from '../model/generated/types.js';
import { splitServerName } from '../model/resource.js';
import { addUnaryService, bindServer, CHANNEL_OPTIONS, RpcError } from '../model/rpc.js';
import { parseAddress } from '../net/address.js';
import { addServer, changeServer, deleteServer, findCluster, Refusal } from '../runtime/edits.js';
import type { Engine } from '../runtime/engine.js';
import type { AdminServer } from './port/server.js';

/** Gives a refusal its status, and the name that it is about. */
async function about(name: string, work: () => unknown): Promise<object> {
  try {
    await work();
    return {};
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    throw new RpcError(
      error.code,
      error.code === 'INVALID_ARGUMENT' ? error.message : `${name}: ${error.message}`,
    );
  }
}

class RuntimeService {
  constructor(private readonly engine: Engine) {}

  add({ server = {} }: api.AddServerRequest): Promise<object> {
    const { name = '' } = server;
    return about(name, () => addServer(this.engine, name, () => server));
  }

  delete({ name = '' }: api.DeleteServerRequest): Promise<object> {
    return about(name, () => deleteServer(this.engine, name));
  }

  set<K extends 'state' | 'weight'>(
    key: K,
    request: Pick<api.Server, 'name' | K>,
  ): Promise<object> {
    const { name = '', [key]: value } = request;
    if (value === undefined) throw new RpcError('INVALID_ARGUMENT', `${key} is required`);
    return about(name, () => changeServer(this.engine, name, () => ({ [key]: value })));
  }

  async list({ cluster }: api.ListServersRequest): Promise<api.ListServersResponse> {
    if (cluster !== undefined) await about(cluster, () => findCluster(this.engine, cluster));
    const servers = [...this.engine.store.all()].flatMap(({ source, resource }) => {
      const [owner, name] = splitServerName(resource.name);
      const live =
        resource.kind === 'server' && this.engine.clusters.live(owner)?.servers.get(name);
      if (!live || owner !== (cluster ?? owner)) return [];
      const { weight, state } = live.settings;
      const load = {
        activeStreams: live.counters?.activeStreams,
        idleConnections: live.idleConnections,
      };
      return [{ server: { ...resource.spec, weight, state }, source, ...load }];
    });
    return { servers };
  }
}

export async function startRuntimeService(engine: Engine, address: string): Promise<AdminServer> {
  const { family, host } = parseAddress(address);
  const loopback =
    family === 'ipv4' ? host.startsWith('127.') : host === '::1' || host === 'localhost';
  if (family !== 'unix' && !loopback) {
    throw new Error(
      `--runtime ${address}: the service has no authentication, so it needs loopback or a Unix socket`,
    );
  }
  const service = new RuntimeService(engine);
  const server = new grpc.Server(CHANNEL_OPTIONS);
  addUnaryService(server, 'RuntimeService', {
    AddServer: (request: api.AddServerRequest) => service.add(request),
    DeleteServer: (request: api.DeleteServerRequest) => service.delete(request),
    SetServerState: (request: api.SetServerStateRequest) => service.set('state', request),
    SetServerWeight: (request: api.SetServerWeightRequest) => service.set('weight', request),
    ListServers: (request: api.ListServersRequest) => service.list(request),
  });
  return { address: await bindServer(server, address), close: () => server.forceShutdown() };
}
