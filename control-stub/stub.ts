// A small control plane: serves a watched folder, and what is applied over gRPC, to many sidecars.
import { EventEmitter, once } from 'node:events';
import grpc from '@grpc/grpc-js';
import { SystemClock, type Clock } from '../sidecar/base/clock.js';
import type { Diagnostics } from '../sidecar/base/diagnostics.js';
import { loadFiles } from '../sidecar/config/files.js';
import { watchFiles, type Watcher } from '../sidecar/config/watch.js';
import { adsService, type XdsProtocol } from '../sidecar/model/ads.js';
import type {
  ApplyRequest,
  DeleteRequest,
  StatusResponse,
} from '../sidecar/model/generated/types.js';
import {
  KIND_ORDER,
  KINDS,
  type Kind,
  type Resource,
  type ResourceKey,
} from '../sidecar/model/resource.js';
import {
  addUnaryService,
  bindServer,
  CHANNEL_OPTIONS,
  RpcError,
  type TlsFiles,
} from '../sidecar/model/rpc.js';
import { Catalog } from './catalog.js';
import { Roster } from './roster.js';
import { Session, type AdsCall } from './session.js';

const PING_INTERVAL = 30_000;
const MAX_STREAMS = 20_000;

export interface StubOptions {
  readonly config: readonly string[];
  readonly listen: string;
  readonly tls?: TlsFiles;
  readonly diagnostics: Diagnostics;
  readonly clock?: Clock;
}

export class ControlStub {
  /** With the port that the kernel chose. */
  address = '';
  private readonly catalog = new Catalog();
  private readonly roster: Roster;
  private readonly sessions = new Set<Session>();
  private readonly server = new grpc.Server({
    ...CHANNEL_OPTIONS,
    'grpc.keepalive_time_ms': PING_INTERVAL,
    // Without it, grpc-js keeps no list of connections, and forceShutdown leaves them open.
    'grpc.enable_channelz': 1,
  });
  private readonly activity = new EventEmitter();
  private problems: string[] = [];
  private watcher: Watcher | null = null;

  private constructor(private readonly options: StubOptions) {
    const { clock = new SystemClock(), diagnostics } = options;
    this.roster = new Roster(this.catalog, clock, diagnostics, () =>
      this.notify(
        [...this.catalog.names('peerGroup')].map((name) => ({ kind: 'peerGroup', name })),
      ),
    );
    this.server.addService(adsService, {
      sotw: (call: AdsCall) => this.serve(call, 'sotw'),
      delta: (call: AdsCall) => this.serve(call, 'delta'),
    });
    addUnaryService(this.server, 'ControlService', {
      Apply: (request: ApplyRequest) => this.apply(request),
      Delete: (request: DeleteRequest) => this.delete(request),
      Status: () => this.status(),
    });
  }

  /** Throws if the folder has problems, or the address cannot be had. */
  static async start(options: StubOptions): Promise<ControlStub> {
    const stub = new ControlStub(options);
    try {
      stub.watcher = await watchFiles(options.config, () => stub.reload());
      await stub.read();
      if (stub.problems.length > 0) throw new Error(stub.problems.join('\n'));
      stub.address = await bindServer(stub.server, options.listen, options.tls);
    } catch (error) {
      stub.close();
      throw error;
    }
    return stub;
  }

  apply(request: ApplyRequest): object {
    const lists = request as Record<string, { name?: string }[] | undefined>;
    const resources = KIND_ORDER.flatMap((kind) =>
      (lists[KINDS[kind].plural] ?? []).map((spec) => {
        if (!spec.name) throw new RpcError('INVALID_ARGUMENT', `a ${kind} has no name`);
        return { kind, name: spec.name, spec } as Resource;
      }),
    );
    this.publish(this.catalog.apply({ selector: request.selector, resources }));
    return {};
  }

  delete({ kind = '', names = [] }: DeleteRequest): object {
    if (!Object.hasOwn(KINDS, kind)) {
      throw new RpcError('INVALID_ARGUMENT', `the kind must be one of ${KIND_ORDER.join(', ')}`);
    }
    const keys = names.map((name) => ({ kind: kind as Kind, name }));
    const unknown = keys.find((key) => !this.catalog.has(key));
    if (unknown !== undefined)
      throw new RpcError('NOT_FOUND', `there is no ${kind} "${unknown.name}"`);
    this.publish(this.catalog.delete(keys));
    return {};
  }

  status(): StatusResponse {
    return {
      sidecars: [...this.sessions].map((session) => session.status),
      problems: this.problems,
    };
  }

  /** Resolves when at least `count` sidecars are connected, and all have answered everything. */
  async whenSettled(count = 1): Promise<void> {
    for (;;) {
      const late = [...this.sessions].findLast((session) => session.pending);
      if (late === undefined && this.sessions.size >= count) return;
      // While that one is pending, the others need not be asked again.
      do await once(this.activity, 'activity');
      while (late?.pending && this.sessions.has(late));
    }
  }

  close(): void {
    this.watcher?.close();
    this.server.forceShutdown();
  }

  private async read(): Promise<void> {
    const { documents, problems } = await loadFiles(this.options.config);
    this.problems = problems;
    if (problems.length === 0) this.publish(this.catalog.setFolder(documents));
  }

  private async reload(): Promise<void> {
    const { diagnostics } = this.options;
    await this.read();
    for (const problem of this.problems) diagnostics.error('control', problem);
    if (this.problems.length === 0) diagnostics.info('control', 'the folder has been read again');
    else diagnostics.warn('control', 'the last good content of the folder is still served');
  }

  private publish(keys: readonly ResourceKey[]): void {
    if (keys.some(({ kind }) => kind === 'peerGroup')) this.roster.forget();
    this.notify(keys);
  }

  private notify(keys: readonly ResourceKey[]): void {
    if (keys.length === 0) return;
    for (const session of this.sessions) session.onChange(keys);
  }

  private serve(call: AdsCall, protocol: XdsProtocol): void {
    const refuse = ({ code, message }: RpcError): void =>
      void call.emit('error', { code: grpc.status[code], details: message });
    if (this.sessions.size >= MAX_STREAMS)
      return refuse(new RpcError('RESOURCE_EXHAUSTED', `it serves at most ${MAX_STREAMS} streams`));
    const session = new Session(call, protocol, this.catalog, this.roster);
    const leave = (): void => {
      this.sessions.delete(session);
      session.onEnd();
      this.activity.emit('activity');
    };
    this.sessions.add(session);
    call.on('data', (request) => {
      if (!this.sessions.has(session)) return;
      try {
        session.onRequest(request);
      } catch (error) {
        if (!(error instanceof RpcError)) throw error;
        refuse(error);
      }
      this.activity.emit('activity');
    });
    call.on('end', () => {
      leave();
      call.end();
    });
    call.on('cancelled', leave).on('error', leave);
  }
}
