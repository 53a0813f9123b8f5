// Scripted peers that read and write raw bytes.
import { EventEmitter, on, once } from 'node:events';
import net from 'node:net';
import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises';
import { startProxy } from './engine.js';
import { ManualClock } from './manual-clock.js';
import { listen } from './origin.js';

export const GET = 'GET / HTTP/1.1\r\nhost: a\r\n\r\n';
export const OK = 'HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok';

const EAGER_LOOKS = 20;
const LONGEST_PAUSE = 20;

/** Resolves once the condition holds. For state with no event. A long wait leaves the CPU to others. */
export async function until(condition) {
  for (let looks = 0; !(await condition()); looks++) {
    if (looks < EAGER_LOOKS) await nextTurn();
    else await pause(Math.min(looks / EAGER_LOOKS, LONGEST_PAUSE));
  }
}

export class Peer {
  /** Null while the other side may send more; then 'FIN' or an error code. */
  ending = null;
  #unread = '';
  #activity = new EventEmitter();

  constructor(socket) {
    this.socket = socket.setNoDelay(true).setEncoding('latin1');
    const note = (event, change) =>
      socket.on(event, (value) => {
        change(value);
        this.#activity.emit('activity');
      });
    note('data', (text) => (this.#unread += text));
    note('end', () => (this.ending ??= 'FIN'));
    note('error', ({ code }) => (this.ending ??= code));
  }

  write(text) {
    this.socket.write(text, 'latin1');
    return this;
  }

  /** What arrives up to and including `marker`. */
  async through(marker) {
    while (!this.#unread.includes(marker)) {
      if (this.ending !== null)
        throw new Error(`${this.ending} after ${JSON.stringify(this.#unread)}`);
      await once(this.#activity, 'activity');
    }
    const text = this.#unread.slice(0, this.#unread.indexOf(marker) + marker.length);
    this.#unread = this.#unread.slice(text.length);
    return text;
  }

  head() {
    return this.through('\r\n\r\n');
  }

  async status() {
    return Number((await this.head()).slice(9, 12));
  }

  /** All that arrives until the other side stops sending. */
  async rest() {
    while (this.ending === null) await once(this.#activity, 'activity');
    return this.#unread;
  }
}

/**
 * A proxy on a manual clock, in front of one scripted server. `connect()` gives a new client, and
 * `accept()` the server's next connection.
 */
export async function startScripted(t, io, options = {}) {
  const origin = await listen(t, net.createServer({ allowHalfOpen: true }));
  const arrivals = on(origin.server, 'connection');
  const clock = new ManualClock();
  const proxy = await startProxy(t, [origin.address], { io, clock, ...options });
  const connect = () => {
    const socket = net.connect({ host: '127.0.0.1', port: proxy.port, allowHalfOpen: true });
    t.teardown(() => socket.destroy());
    return new Peer(socket);
  };
  const accept = async () => new Peer((await arrivals.next()).value[0]);
  return {
    ...proxy,
    clock,
    origin,
    connect,
    accept,
    counters: proxy.engine.listeners.serving.get('in').listener.counters,
    /** Sends a request on a new connection, and waits for its head to reach a new server connection. */
    async open(request = GET) {
      const client = connect().write(request);
      const server = await accept();
      return { client, server, head: await server.head() };
    },
  };
}
