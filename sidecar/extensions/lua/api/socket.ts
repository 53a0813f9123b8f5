// `core.tcp()`: a script's own connection, with the methods of LuaSocket.
import net from 'node:net';
import tls from 'node:tls';
import type { Args } from '../vm/args.js';
import type { Job } from '../vm/job.js';
import { decode, Results, WAIT, type LuaClass, type Outcome } from '../vm/values.js';
import type { Script } from '../script.js';
import { Inbox } from './inbox.js';

const DEFAULT_TIMEOUT = 60_000;

/** Reads an address as haproxy.cfg has them. */
export function targetOf({ local }: Script, address: string, port?: number): net.NetConnectOpts {
  const [, prefix, rest] = /^(?:(\w+)@)?(.*)$/s.exec(decode(address)) as string[];
  if (prefix === 'unix' || prefix === 'abns' || rest.startsWith('/')) {
    if (!local) throw new Error('a pushed script cannot use Unix sockets');
    return { path: prefix === 'abns' ? `\0${rest}`.padEnd(108, '\0') : rest };
  }
  const parts = port !== undefined && net.isIPv6(rest) ? null : /^(.*):(\d+)$/.exec(rest);
  const target = {
    host: (parts?.[1] ?? rest).replace(/^\[(.*)]$/, '$1'),
    port: Number(parts?.[2] ?? port),
  };
  if (target.host === '') throw new Error('the address has no host');
  if (!(target.port > 0 && target.port < 65_536)) throw new Error('it needs a port');
  return target;
}

function failed(reason: string): Results {
  return new Results([undefined, reason]);
}

export class Socket {
  timeout = DEFAULT_TIMEOUT;
  socket: net.Socket | null = null;
  private readonly inbox = new Inbox((stops) => this.socket?.[stops ? 'pause' : 'resume']());
  private connected = false;
  /** The jobs that wait, and until when. */
  private readonly waiting = new Map<Job, number>();

  constructor(private readonly script: Script) {}

  connect(args: Args, secure: boolean): Outcome {
    const { job } = args;
    if (!job.mayWait) return WAIT;
    if (this.socket === null)
      this.open(
        targetOf(this.script, args.text(1), args.has(2) ? args.integer(2) : undefined),
        secure,
      );
    else if (!this.waiting.has(job)) throw new Error('a socket can connect only once');
    if (this.connected) return this.done(job, 1);
    return this.socket?.destroyed ? this.done(job, failed("Can't connect")) : this.wait(job);
  }

  send(args: Args): Outcome {
    const { job } = args;
    const { socket } = this;
    if (!socket?.writable) return this.done(job, failed('connection closed.'));
    if (socket.writableNeedDrain) return this.wait(job);
    const text = args.text(1);
    const from = (index: number): number => (index < 0 ? text.length + index + 1 : index);
    const end = Math.min(from(args.integer(3, -1)), text.length);
    socket.write(text.slice(Math.max(from(args.integer(2, 1)) - 1, 0), end), 'latin1');
    return this.done(job, end);
  }

  receive(args: Args): Outcome {
    const { job } = args;
    const pattern = args.has(1) ? args.text(1) : '*l';
    const wanted = /^\*?l/.test(pattern)
      ? 'line'
      : /^\*?a/.test(pattern)
        ? Infinity
        : args.integer(1);
    if (this.socket === null) return failed('not connected');
    if (wanted !== 'line' && wanted < 0) throw new Error('the size cannot be negative');
    const text = this.inbox.take(wanted);
    if (text === WAIT) return this.wait(job);
    const whole = wanted === 'line' ? text.endsWith('\n') : text !== '' || wanted === 0;
    if (!whole) return this.done(job, failed('connection closed.'));
    const prefix = args.has(2) ? args.text(2) : '';
    return this.done(job, prefix + (wanted === 'line' ? text.replace(/\r?\n$/, '') : text));
  }

  /** What has been sent still leaves, unless the peer does not read it in time. */
  close(): void {
    const { socket } = this;
    if (socket === null || socket.destroyed) return;
    if (!this.connected) return void socket.destroy();
    socket.setTimeout(DEFAULT_TIMEOUT, () => socket.destroy()).destroySoon();
  }

  private open(target: net.NetConnectOpts, secure: boolean): void {
    this.script.admit(this);
    // As in HAProxy, connect_ssl does not verify the peer.
    const socket = secure
      ? tls.connect({ ...target, rejectUnauthorized: false })
      : net.connect(target);
    const wake = (): void => this.waiting.forEach((_, job) => job.wake());
    this.socket = socket.setNoDelay().unref();
    socket.on(secure ? 'secureConnect' : 'connect', () => {
      this.connected = true;
      wake();
    });
    socket.on('data', (chunk: Buffer) => {
      this.inbox.add(chunk, 0, chunk.length);
      wake();
    });
    socket.on('drain', wake).on('error', wake);
    socket.on('close', () => {
      this.inbox.ended = true;
      this.script.open.delete(this);
      wake();
    });
  }

  private wait(job: Job): Outcome {
    const now = this.script.clock.tick();
    const deadline = this.waiting.get(job) ?? now + this.timeout;
    if (now >= deadline) {
      this.socket?.destroy();
      return this.done(job, failed(this.connected ? 'timeout' : "Can't connect"));
    }
    this.waiting.set(job, deadline);
    job.wakeAfter(deadline - now);
    // A stream that ends in the midst of an exchange leaves the connection in no known state.
    job.onCancel = () => this.socket?.destroy();
    return WAIT;
  }

  private done(job: Job, outcome: Outcome): Outcome {
    this.waiting.delete(job);
    job.wakeAfter(Infinity);
    job.onCancel = null;
    return outcome;
  }
}

function nameOf(host: string | undefined, port: number | undefined): string | undefined {
  return host && `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export const SOCKET: LuaClass<Socket> = {
  name: 'Socket',
  methods: {
    connect: (socket, args) => socket.connect(args, false),
    connect_ssl: (socket, args) => socket.connect(args, true),
    send: (socket, args) => socket.send(args),
    receive: (socket, args) => socket.receive(args),
    close: (socket) => socket.close(),
    getpeername: ({ socket }) => nameOf(socket?.remoteAddress, socket?.remotePort),
    getsockname: ({ socket }) => nameOf(socket?.localAddress, socket?.localPort),
    // HAProxy's has no effect either.
    setoption: () => {},
    settimeout(socket, args) {
      if (args.number(1) < 0) throw new Error('the timeout cannot be negative');
      socket.timeout = 1000 * args.number(1) || Infinity;
      return 1;
    },
  },
  collect: (socket) => socket.close(),
};
