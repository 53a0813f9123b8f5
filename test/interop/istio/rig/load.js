// Steady traffic from a pod: HTTP, a gRPC stream and a WebSocket, each on one connection.
import { EventEmitter, on, once } from 'node:events';
import http from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { WebSocket } from 'ws';

const HTTP_CLIENTS = 4;
/** Between one answer and the next question, so that the load leaves the mesh some CPU. */
const PAUSE = 5;

/** It posts, as no proxy may send a POST twice, so one that is lost shows. */
async function openHttp(t, pod, service) {
  const socket = await pod.connect(service, 80);
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const sockets = [socket];
  agent.createConnection = (_, callback) =>
    sockets.pop() ?? callback(new Error('the connection was closed'));
  t.teardown(() => socket.destroy());
  return async () => {
    const request = http.request(`http://${service}/load`, { method: 'POST', agent });
    const [response] = await once(request.end('an order'), 'response');
    if (response.statusCode !== 200) {
      throw new Error(`${response.statusCode} ${(await response.toArray()).join('')}`);
    }
    return (await json(response)).pod;
  };
}

/** One message and its echo on a stream, which must stay open. */
function echoing(messages, send) {
  let count = 0;
  return async () => {
    const text = String(count++);
    send(text);
    const { done, value } = await messages.next();
    if (done) throw new Error('the stream was closed');
    if (String(value[0]) !== text) throw new Error(`sent ${text}, and got ${value[0]}`);
  };
}

/** The events of a stream, up to the one that ends it. */
function eventsUntil(stream, name, last) {
  const events = on(stream, name);
  stream.on('error', () => {}).on(last, () => events.return());
  return events;
}

async function openGrpc(t, pod, service) {
  const call = (await pod.grpc(t, service)).chat();
  t.teardown(() => call.cancel());
  return echoing(eventsUntil(call, 'data', 'status'), (text) => call.write(text));
}

async function openWebSocket(t, pod, service) {
  const connection = await pod.connect(service, 80);
  const socket = new WebSocket(`ws://${service}/`, { createConnection: () => connection });
  t.teardown(() => socket.terminate());
  await once(socket, 'open');
  return echoing(eventsUntil(socket, 'message', 'close'), (text) => socket.send(text));
}

export class Load {
  /** The pods that have answered over HTTP since this was last cleared. */
  pods = new Set();
  #flows = [];
  #running = true;
  #failure;
  #activity = new EventEmitter();

  static async start(t, pod, service) {
    const load = new Load();
    const kinds = [...Array(HTTP_CLIENTS).fill(openHttp), openGrpc, openWebSocket];
    for (const open of kinds) load.#run(open.name, await open(t, pod, service));
    t.teardown(() => (load.#running = false));
    await load.proceed();
    return load;
  }

  async #run(name, exchange) {
    const flow = { exchanges: 0 };
    this.#flows.push(flow);
    try {
      while (this.#running) {
        const pod = await exchange();
        if (pod) this.pods.add(pod);
        flow.exchanges++;
        this.#activity.emit('activity');
        await delay(PAUSE);
      }
    } catch (error) {
      this.#failure ??= new Error(`${name}, after ${flow.exchanges} exchanges: ${error.message}`);
      this.#activity.emit('activity');
    }
  }

  /** Resolves once the condition holds, and rejects if any exchange has failed. */
  async until(condition) {
    while (!this.#failure && !condition()) await once(this.#activity, 'activity');
    if (this.#failure) throw this.#failure;
  }

  /** Resolves once every connection has made 20 more exchanges, to the pods that answered. */
  async proceed() {
    const reach = async (more) => {
      const goals = this.#flows.map(({ exchanges }) => exchanges + more);
      await this.until(() => this.#flows.every(({ exchanges }, at) => exchanges >= goals[at]));
    };
    // What is in flight began before the call.
    await reach(1);
    this.pods.clear();
    await reach(20);
    return [...this.pods].sort();
  }
}
