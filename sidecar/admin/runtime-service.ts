// The gRPC RuntimeService: changes to one sidecar's servers, as an overlay on its other sources.
import grpc from '@grpc/grpc-js';
import type * as api from '../model/generated/types.js';
import { describeRejection, splitServerName, type Update } from '../model/resource.js';
import { addUnaryService, bindServer, CHANNEL_OPTIONS, RpcError } from '../model/rpc.js';
import { parseAddress } from '../net/address.js';
import type { Engine } from '../runtime/engine.js';
import type { AdminServer } from './http.js';

class RuntimeService {
  constructor(private readonly engine: Engine) {}

  add({ server = {} }: api.AddServerRequest): Promise<object> {
    const { name = '' } = server;
    return this.edit(() => {
      const [cluster] = splitServerName(name);
      if (cluster !== '') this.needCluster(cluster);
      if (this.engine.store.get('server', name))
        throw new RpcError('ALREADY_EXISTS', `there is a server "${name}"`);
      return { put: [{ kind: 'server', name, spec: { ...server, name } }] };
    });
  }

  delete({ name = '' }: api.DeleteServerRequest): Promise<object> {
    return this.edit(() => {
      this.needServer(name);
      return { remove: [{ kind: 'server', name }] };
    });
  }

  set<K extends 'state' | 'weight'>(
    key: K,
    request: Pick<api.Server, 'name' | K>,
  ): Promise<object> {
    const { name = '', [key]: value } = request;
    if (value === undefined) throw new RpcError('INVALID_ARGUMENT', `${key} is required`);
    return this.edit(() => ({
      put: [{ kind: 'server', name, spec: { ...this.needServer(name), [key]: value } }],
    }));
  }

  list({ cluster }: api.ListServersRequest): api.ListServersResponse {
    if (cluster !== undefined) this.needCluster(cluster);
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

  private needCluster(name: string): void {
    if (!this.engine.clusters.live(name))
      throw new RpcError('NOT_FOUND', `there is no cluster "${name}"`);
  }

  private needServer(name: string): api.Server {
    const server = this.engine.store.get('server', name);
    if (server === undefined) throw new RpcError('NOT_FOUND', `there is no server "${name}"`);
    return server.spec;
  }

  private async edit(change: () => Pick<Update, 'put' | 'remove'>): Promise<object> {
    const [rejection] = await this.engine.store.edit(() => ({ source: 'runtime', ...change() }));
    if (rejection !== undefined)
      throw new RpcError('INVALID_ARGUMENT', describeRejection(rejection));
    return {};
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
