// The two ends of a benchmark: the origin, and the load that is sent towards it.
import { freePort } from '#support/origin.js';
import { nginxServer, write } from '#support/peer-configs.js';
import { LOAD_CORE, runLoad, startServer } from './processes.js';

const BODY = 'x'.repeat(64);
/** Not compressed, and 64 bytes long. */
const MESSAGE = `\0\0\0\0\x40${BODY}`;

// `return` answers before the request's body is read, and then resets the stream, as no gRPC server
// would. A mirror makes nginx read it first; empty_gif then refuses the POST without touching a disk.
const GRPC_ORIGIN = `
  location / { mirror /nowhere; empty_gif; error_page 405 = @reply; }
  location = /nowhere { return 204; }
  location @reply {
    default_type application/grpc; add_trailer grpc-status 0; return 200 "${MESSAGE}";
  }`;

function fileOrigin(folder, size) {
  write(folder, 'body', Buffer.alloc(size, 'x'));
  return `location / { root ${folder}; sendfile on; try_files /body =404; }`;
}

/** nginx, answering every request with 64 bytes, or with `size`. */
export async function startOrigin(folder, { links, grpc, size }) {
  const port = await freePort();
  const locations = grpc
    ? GRPC_ORIGIN
    : size
      ? fileOrigin(folder, size)
      : `location / { return 200 "${BODY}"; }`;
  const command = nginxServer({ folder, port, accepts: links.at(-1) }, locations);
  return startServer(LOAD_CORE, command, port);
}

function url(port, { links, grpc }) {
  const path = grpc ? '/shop.Items/Get' : '/api/items?page=2';
  return `${links[0].tls ? 'https' : 'http'}://127.0.0.1:${port}${path}`;
}

/** Runs h2load with these flags. Returns its output. */
export function h2load(port, traffic, folder, flags) {
  const headers = ['content-type: application/grpc', 'te: trailers'].map((line) => `-H${line}`);
  return runLoad([
    ...['h2load', ...flags, ...(traffic.links[0].h2 ? [] : ['--h1'])],
    ...(traffic.grpc ? ['-d', write(folder, 'message', MESSAGE), ...headers] : []),
    url(port, traffic),
  ]);
}

/** Keeps 64 requests in flight, or 8 large ones. Returns how many were answered, and how many a second. */
export async function flood(port, traffic, folder, seconds) {
  if (traffic.links[0].h2) {
    const output = await h2load(port, traffic, folder, ['-c8', '-m8', `-D${seconds}`]);
    const requests = Number(/(\d+) succeeded, 0 failed, 0 errored/.exec(output)?.[1]);
    // A gRPC call that fails has the status 200 too, but no message.
    const bytes = Number(/\((\d+)\) data/.exec(output)?.[1]);
    if (!(requests > 0 && bytes >= requests * (traffic.grpc ? MESSAGE : BODY).length))
      throw new Error(`requests failed:\n${output}`);
    return { requests, rate: requests / seconds };
  }
  const output = await runLoad([
    ...['wrk', '-t1', traffic.size ? '-c8' : '-c64', `-d${seconds}s`],
    ...(traffic.closes ? ['-H', 'Connection: close'] : []),
    url(port, traffic),
  ]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`requests failed:\n${output}`);
  return {
    requests: Number(/(\d+) requests in/.exec(output)[1]),
    rate: Number(/Requests\/sec:\s*([\d.]+)/.exec(output)[1]),
  };
}
