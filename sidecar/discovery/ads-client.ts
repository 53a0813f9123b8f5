// One ADS stream at a time, for as long as the sidecar runs: it subscribes, answers and reconnects.
import grpc from '@grpc/grpc-js';
import type { Clock, Timer } from '../base/clock.js';
import { messageOf, type Diagnostics } from '../base/diagnostics.js';
import { Slices } from '../base/slices.js';
import {
  adsService,
  MAX_MESSAGE_BYTES,
  type XdsNode,
  type XdsProtocol,
  type XdsRequest,
} from '../model/ads.js';
import { readResponse, type XdsResponse } from '../model/ads-response.js';
import { encodeHeldVersions, type HeldVersion } from '../model/ads-versions.js';
import { CHANNEL_OPTIONS, type ControlTls } from '../model/rpc.js';
import { controlCredentials } from './credentials.js';
import { Pace, type Rate } from './pace.js';

const BACKOFF = { first: 250, longest: 15_000 };
/** A stream must last this long for the next one to start with a short back-off again. */
const STABLE_AFTER = 5000;
const PING_INTERVAL = 30_000;
const FIRST_HOLD = 100;
const LONGEST_HOLD = 5000;
/** Above the five minutes that gRPC servers demand unless they are told otherwise. */
const LONGEST_PING_INTERVAL = 480_000;
/** Else a host name's first address would be the only one, for as long as it accepts connections. */
const ANY_ADDRESS = JSON.stringify({
  loadBalancingConfig: [{ pick_first: { shuffleAddressList: true } }],
});

export type Delivery = Pick<XdsResponse, 'version' | 'resources' | 'removed'>;

/** One type of resource. */
export interface Subscriber {
  readonly typeUrl: string;
  /** Of the last response that was accepted whole. */
  readonly version: string;
  /** Without it the subscription is a wildcard. A change is a new object, and is sent after the next response or by `renewNames`. */
  readonly names?: ReadonlySet<string> | null;
  /** The newest version of some resource is refused. */
  readonly hasRefusals: boolean;
  heldVersions(): Iterable<HeldVersion>;
  /** Returns why the response is refused, or '' to acknowledge it. */
  receive(delivery: Delivery): Promise<string>;
}

/** One way to reach a discovery service. */
export interface Target {
  readonly address: string;
  readonly tls?: ControlTls;
  readonly authority?: string;
  /** The metadata of each call. */
  readonly headers?: readonly (readonly [name: string, value: string])[];
  readonly maxMessageBytes?: number;
}

export interface AdsOptions {
  readonly address: string;
  readonly protocol: XdsProtocol;
  readonly tls?: ControlTls;
  /** They take the place of `address` and `tls`. Each stream goes to the next of them. */
  readonly targets?: readonly Target[];
  /** Which requests of a stream describe the node. Without it, those that subscribe do. */
  readonly nodeIn?: 'first' | 'every';
  readonly rate?: Rate;
  /** Milliseconds between streams, which double after each round of failures. */
  readonly backoff?: { readonly first: number; readonly longest: number };
  /** Milliseconds between pings, and to wait for the answer to one. */
  readonly pingInterval?: number;
  /** For a service of one type of resource: its method, and what its server is called in messages. */
  readonly service?: { readonly path: string; readonly server: string };
}

/** `held` is its initial resource versions, encoded. */
type Request = XdsRequest & { held?: Uint8Array[] };
type Call = grpc.ClientDuplexStream<Request, XdsResponse>;

/** What a stream has been told of one type. */
interface Told {
  names: ReadonlySet<string> | null;
  nonce: string;
  /** The version and the text of the last NACK, and how often it has been repeated. */
  refusal: string;
  repeats: number;
  /** A NACK that is being held back. */
  held: { timer: Timer; send(): void } | null;
}

/** How grpc-js reports HTTP/2's ENHANCE_YOUR_CALM, which is a server's answer to too many pings. */
function asksForCalm(error: unknown): boolean {
  const { code, details } = error as Partial<grpc.ServiceError>;
  return code === grpc.status.RESOURCE_EXHAUSTED && /^Bandwidth exhausted/.test(details ?? '');
}

function metadataOf({ headers = [] }: Target): grpc.Metadata {
  const metadata = new grpc.Metadata();
  for (const [name, value] of headers)
    metadata.add(name, name.endsWith('-bin') ? Buffer.from(value) : value);
  return metadata;
}

export class AdsClient {
  connected = false;
  connects = 0;
  accepted = 0;
  rejected = 0;
  private readonly targets: readonly Target[];
  private readonly pace: Pace | undefined;
  private streams = 0;
  private failures = 0;
  private hasWritten = false;
  private lastProblem = '';
  private call: Call | null = null;
  private retry: Timer | null = null;
  private closed = false;
  private turn: Promise<void> = Promise.resolve();
  private pingInterval: number;
  /** For each type that this stream has asked for. */
  private told = new Map<Subscriber, Told>();
  /** Their last response was applied only in part, so what they hold is of no version. */
  private readonly mixed = new Set<Subscriber>();

  constructor(
    private readonly options: AdsOptions,
    private readonly node: XdsNode,
    private readonly subscribers: readonly Subscriber[],
    private readonly onConnectionChange: () => void,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {
    // Unusable TLS files are a start-up error, not something to retry.
    controlCredentials(options.tls && { ...options.tls, material: undefined });
    this.targets = options.targets ?? [options];
    this.pace = options.rate && new Pace(options.rate, clock);
    this.pingInterval = options.pingInterval ?? PING_INTERVAL;
  }

  async connect(): Promise<void> {
    const startedAt = this.clock.tick();
    const problem = await this.converse().then(() => 'it ended the stream', messageOf);
    if (this.closed) return;
    if (this.connected && this.clock.tick() - startedAt > STABLE_AFTER) this.failures = 0;
    const repeated = !this.connected && this.lastProblem !== '';
    this.lastProblem = problem;
    this.setConnected(false);
    const { service, backoff = BACKOFF } = this.options;
    const subject = service?.server ?? 'control plane';
    const message = `no ${subject} at ${this.target.address}, retrying: ${problem}`;
    this.diagnostics[repeated ? 'debug' : 'warn']('xds', message);
    this.streams++;
    const rounds = Math.floor(this.failures++ / this.targets.length);
    const ceiling = Math.min(backoff.first * 2 ** rounds, backoff.longest);
    this.retry = this.clock.after(ceiling * (0.5 + Math.random() / 2), () => void this.connect());
  }

  /** Sends the names that have changed for another cause than a response on this stream. */
  renewNames(): void {
    const { call } = this;
    if (call !== null) this.inTurn(call).catch(() => call.cancel());
  }

  close(): void {
    this.closed = true;
    this.retry?.cancel();
    this.call?.cancel();
  }

  private get target(): Target {
    return this.targets[this.streams % this.targets.length];
  }

  /** Each stream has a channel of its own, so that names and certificates are read afresh. */
  private openChannel(): grpc.Client {
    const { pingInterval = PING_INTERVAL } = this.options;
    const { address, tls, maxMessageBytes = MAX_MESSAGE_BYTES } = this.target;
    const name = tls?.serverName;
    const authority = this.target.authority ?? name;
    return new grpc.Client(address, controlCredentials(tls), {
      ...CHANNEL_OPTIONS,
      ...(name && { 'grpc.ssl_target_name_override': name }),
      ...(authority && { 'grpc.default_authority': authority }),
      'grpc.max_receive_message_length': Math.min(maxMessageBytes, MAX_MESSAGE_BYTES),
      'grpc.service_config': ANY_ADDRESS,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.service_config_disable_resolution': 1,
      'grpc.keepalive_time_ms': this.pingInterval,
      'grpc.keepalive_timeout_ms': pingInterval,
    });
  }

  private async converse(): Promise<void> {
    const metadata = metadataOf(this.target);
    const client = this.openChannel();
    const { protocol, service } = this.options;
    const { path, requestSerialize } = adsService[protocol];
    const call: Call = client.makeBidiStreamRequest<Request, XdsResponse>(
      service?.path ?? path,
      (request) => Buffer.concat([requestSerialize(request), ...(request.held ?? [])]),
      (bytes) => readResponse(protocol, bytes),
      metadata,
    );
    this.call = call;
    this.hasWritten = false;
    // The loop below reports the errors that come while it runs.
    const errors: Error[] = [];
    call.on('error', (error) => errors.push(error));
    try {
      this.watchChannel(client.getChannel(), call);
      this.told = new Map();
      await this.inTurn(call);
      if (errors.length > 0) throw errors[0];
      // Reading one response at a time leaves the rest to HTTP/2's flow control.
      for await (const response of call) await this.inTurn(call, response);
    } catch (error) {
      if (asksForCalm(error)) this.pingLess();
      throw error;
    } finally {
      for (const { held } of this.told.values()) held?.timer.cancel();
      this.call = null;
      call.cancel();
      client.close();
    }
  }

  /** grpc-js does this too, but only within a channel, and the next stream has a new one. */
  private pingLess(): void {
    this.pingInterval = Math.min(this.pingInterval * 2, LONGEST_PING_INTERVAL);
    const message = `the control plane wants fewer pings; now one in ${this.pingInterval / 1000} s`;
    this.diagnostics.warn('xds', message);
  }

  /** A control plane with nothing new may stay silent, so the channel's state is what counts. */
  private watchChannel(channel: grpc.ChannelInterface, call: Call): void {
    if (this.call !== call) return;
    const state = channel.getConnectivityState(false);
    if (state === grpc.connectivityState.READY) this.setConnected(true);
    else channel.watchConnectivityState(state, Infinity, () => this.watchChannel(channel, call));
  }

  private setConnected(connected: boolean): void {
    if (connected === this.connected) return;
    this.connected = connected;
    if (connected) {
      this.connects++;
      const level = this.options.service ? 'debug' : 'info';
      this.diagnostics[level]('xds', `connected to ${this.target.address}`);
    }
    this.onConnectionChange();
  }

  /** A request with new names must not overtake the answer to the response that has brought them. */
  private inTurn(call: Call, response?: XdsResponse): Promise<void> {
    const result = this.turn.then(async () => {
      if (this.call !== call) return;
      if (response !== undefined) await this.answer(call, response);
      if (call.writable) await this.subscribe(call);
    });
    this.turn = result.catch(() => undefined);
    return result;
  }

  private write(call: Call, request: Request, subscribes: boolean): void {
    const { nodeIn } = this.options;
    const hasNode = nodeIn === undefined ? subscribes : nodeIn === 'every' || !this.hasWritten;
    this.hasWritten = true;
    if (call.writable) call.write(hasNode ? { ...request, node: this.node } : request);
  }

  /** Asks for what the stream has not been told of. An empty first list would be a wildcard, so that waits. */
  private async subscribe(call: Call): Promise<void> {
    for (const subscriber of this.subscribers) {
      const { typeUrl, version, names = null } = subscriber;
      const told = this.told.get(subscriber);
      if (told === undefined ? names?.size === 0 : told.names === names) continue;
      if (this.pace) await this.pace.take();
      if (this.call !== call) return;
      const lacking = (
        from?: ReadonlySet<string> | null,
        other?: ReadonlySet<string> | null,
      ): string[] => [...(from ?? [])].filter((name) => !other?.has(name));
      // Else this request, which has the same nonce, would pass for an ACK.
      told?.held?.send();
      this.told.set(subscriber, { nonce: '', refusal: '', repeats: 0, held: null, ...told, names });
      if (this.options.protocol === 'sotw') {
        const inPart = this.mixed.has(subscriber) || subscriber.hasRefusals;
        const request = {
          typeUrl,
          versionInfo: told === undefined && inPart ? '' : version,
          responseNonce: told?.nonce,
          resourceNames: [...(names ?? [])],
        };
        this.write(call, request, true);
      } else {
        const versions = told === undefined ? subscriber.heldVersions() : [];
        const held = await new Slices(this.clock).run(encodeHeldVersions(versions));
        if (!call.writable) return;
        const request = {
          typeUrl,
          resourceNamesSubscribe: lacking(names, told?.names),
          resourceNamesUnsubscribe: lacking(told?.names, names),
          held,
        };
        this.write(call, request, true);
      }
    }
  }

  private async answer(call: Call, response: XdsResponse): Promise<void> {
    const { typeUrl, nonce } = response;
    const subscriber = this.subscribers.find((one) => one.typeUrl === typeUrl);
    const told = subscriber && this.told.get(subscriber);
    if (subscriber === undefined || told === undefined) {
      // Any request with this type, a NACK too, would subscribe to it.
      return this.diagnostics.warn(
        'xds',
        `ignored a response of type ${typeUrl}, which was not asked for`,
      );
    }
    // This response makes the nonce of a held NACK stale.
    told.held?.timer.cancel();
    told.held = null;
    const message = await subscriber.receive(response).catch(messageOf);
    if (message === '') this.accepted++;
    else this.rejected++;
    if (message === '') this.mixed.delete(subscriber);
    else this.mixed.add(subscriber);
    const errorDetail = message === '' ? null : { code: grpc.status.INVALID_ARGUMENT, message };
    if (this.pace) await this.pace.take();
    if (!call.writable) return;
    told.nonce = nonce;
    const send = (): void => {
      told.held?.timer.cancel();
      told.held = null;
      if (!call.writable) return;
      const request = {
        typeUrl,
        responseNonce: nonce,
        versionInfo: subscriber.version,
        errorDetail,
        resourceNames: [...(told.names ?? [])],
      };
      this.write(call, request, false);
    };
    const delay = this.holdFor(told, message && `${response.version} ${message}`);
    if (delay === 0) send();
    else told.held = { timer: this.clock.after(delay, send), send };
  }

  /** A state-of-the-world server may answer each NACK with the same version, as fast as we refuse it. */
  private holdFor(told: Told, refusal: string): number {
    told.repeats = refusal !== '' && refusal === told.refusal ? told.repeats + 1 : 0;
    told.refusal = refusal;
    if (told.repeats === 0 || this.options.protocol === 'delta') return 0;
    return Math.min(FIRST_HOLD * 2 ** (told.repeats - 1), LONGEST_HOLD);
  }
}
