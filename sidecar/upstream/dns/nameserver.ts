// Puts one question to one nameserver, and takes only a reply that answers that very question.
import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';
import packets, { type Answer, type DecodedPacket } from 'dns-packet';
import type { Clock } from '../../base/clock.js';
import type { Endpoint } from '../../net/address.js';
import { Lookup } from '../../net/lookup.js';
import { canonical, type NameserverSettings } from './settings.js';

export interface Question {
  /** Canonical. */
  readonly name: string;
  readonly type: 'A' | 'AAAA' | 'SRV';
}

export type Cancel = () => void;
/** Null if the nameserver cannot be reached, or breaks off. */
type OnReply = (reply: DecodedPacket | null) => void;

const HEADER_BYTES = 12;
const PLAIN_PAYLOAD = 512;

export enum Rcode {
  NoError = 0,
  NoSuchName = 3,
  Refused = 5,
}

export function rcodeOf({ flags = 0 }: DecodedPacket): number {
  return flags & 0xf;
}

function encode({ name, type }: Question, maxPayload: number): Buffer {
  const edns = { type: 'OPT', name: '.', udpPayloadSize: maxPayload } as Answer;
  return packets.encode({
    type: 'query',
    id: randomInt(0x10000),
    flags: packets.RECURSION_DESIRED,
    questions: [{ name, type }],
    additionals: maxPayload > PLAIN_PAYLOAD ? [edns] : [],
  });
}

/** Null unless it is a well-formed reply to that query. */
function decode(bytes: Buffer, query: Buffer, question: Question): DecodedPacket | null {
  if (bytes.length < HEADER_BYTES || bytes.readUInt16BE() !== query.readUInt16BE()) return null;
  // A truncated reply may end within a record, so it is read as having none.
  if (bytes.readUInt16BE(2) & packets.TRUNCATED_RESPONSE) bytes.fill(0, 6, HEADER_BYTES);
  let reply: DecodedPacket;
  try {
    reply = packets.decode(bytes);
  } catch {
    return null;
  }
  // The library reads past the end of a packet that stops within an address.
  if (reply.type !== 'response' || packets.decode.bytes > bytes.length) return null;
  const [asked, ...more] = reply.questions ?? [];
  // Some servers do not repeat a question that they will not or cannot answer.
  if (asked === undefined)
    return [Rcode.NoError, Rcode.NoSuchName].includes(rcodeOf(reply)) ? null : reply;
  const same = canonical(asked.name) === question.name && asked.type === question.type;
  return same && asked.class === 'IN' && more.length === 0 ? reply : null;
}

export class Nameserver {
  /** Named, and in the order, that `show resolvers` has. */
  readonly counters = {
    sent: 0,
    snd_error: 0,
    valid: 0,
    cname: 0,
    cname_error: 0,
    any_err: 0,
    nx: 0,
    timeout: 0,
    refused: 0,
    other: 0,
    invalid: 0,
    truncated: 0,
  };
  /** When it last let an attempt time out. */
  silentAt = -Infinity;
  private lookup: Lookup;

  constructor(
    public settings: NameserverSettings,
    private readonly clock: Clock,
  ) {
    this.lookup = new Lookup(settings.address, clock);
  }

  update(settings: NameserverSettings): void {
    this.settings = settings;
    this.lookup = new Lookup(settings.address, this.clock);
  }

  /** Calls back at most once, and never before it returns. */
  ask(question: Question, maxPayload: number, onReply: OnReply): Cancel {
    const { lookup } = this;
    let cancel: Cancel | null = null;
    const onResolved = (): void => {
      const endpoint = lookup.endpoints.at(0);
      if (endpoint === undefined) {
        this.counters.snd_error++;
        return onReply(null);
      }
      const stop = this.askAt(endpoint, question, maxPayload, (reply) => {
        if (reply === null) lookup.avoid(endpoint);
        onReply(reply);
      });
      cancel = () => {
        stop();
        // A silent address must not keep the name's others from being tried.
        if (this.silentAt === this.clock.now) lookup.avoid(endpoint);
      };
    };
    lookup.resolve(onResolved);
    return () => {
      lookup.cancel(onResolved);
      cancel?.();
    };
  }

  private askAt(
    endpoint: Endpoint,
    question: Question,
    maxPayload: number,
    onReply: OnReply,
  ): Cancel {
    const query = encode(question, maxPayload);
    let cancel: Cancel | null = null;
    const stop = (): void => {
      cancel?.();
      cancel = null;
    };
    const finish: OnReply = (reply) => {
      if (cancel === null) return;
      stop();
      onReply(reply);
    };
    const onDatagram: OnReply = (reply) => {
      if (reply?.flag_tc !== true || cancel === null) return finish(reply);
      this.counters.truncated++;
      stop();
      cancel = this.overTcp(endpoint, query, question, finish);
    };
    cancel = this.settings.tcp
      ? this.overTcp(endpoint, query, question, finish)
      : this.overUdp(endpoint, query, question, onDatagram);
    return stop;
  }

  /** A connected socket of its own gives each query a random port, which only this nameserver can reach. */
  private overUdp(endpoint: Endpoint, query: Buffer, question: Question, onReply: OnReply): Cancel {
    const { family, host, port } = endpoint;
    const socket = createSocket(family === 'ipv6' ? 'udp6' : 'udp4');
    const onError = (): void => {
      this.counters.snd_error++;
      onReply(null);
    };
    socket.on('error', onError);
    socket.on('message', (bytes) => {
      const reply = decode(bytes, query, question);
      // A forged or stray datagram must not end the wait for the real one.
      if (reply === null) this.counters.invalid++;
      else onReply(reply);
    });
    const send = (): void => socket.send(query, (error) => error !== null && onError());
    socket.on('connect', send);
    socket.connect(port, host);
    this.counters.sent++;
    return () => void socket.off('connect', send).close();
  }

  private overTcp(endpoint: Endpoint, query: Buffer, question: Question, onReply: OnReply): Cancel {
    const { host, port } = endpoint;
    const socket = connect({ host, port, noDelay: true });
    let received: Buffer = Buffer.alloc(0);
    socket.on('error', () => this.counters.snd_error++);
    socket.on('close', () => onReply(null));
    socket.on('data', (bytes) => {
      received = Buffer.concat([received, bytes]);
      const end = received.length < 2 ? Infinity : 2 + received.readUInt16BE();
      if (received.length < end) return;
      const reply = decode(received.subarray(2, end), query, question);
      const whole = reply !== null && !reply.flag_tc;
      if (!whole) this.counters.invalid++;
      onReply(whole ? reply : null);
    });
    socket.write(Buffer.concat([Buffer.of(query.length >> 8, query.length & 0xff), query]));
    this.counters.sent++;
    return () => void socket.destroy();
  }
}
