// An application that knows of no sidecar: NAME [URL]. It calls the URL, and lists who took part.
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';

const [name, next] = process.argv.slice(2);

async function call({ method, headers: { traceparent } }) {
  const request = http.request(next, { method, headers: traceparent ? { traceparent } : {} });
  const [response] = await once(request.end(), 'response');
  const body = await text(response);
  if (response.statusCode !== 200) throw new Error(`${response.statusCode} ${body}`);
  return JSON.parse(body);
}

async function serve(request, response) {
  const caller = /URI=([^;]*)/.exec(request.headers['x-forwarded-client-cert'])?.[1];
  try {
    response.end(JSON.stringify([{ name, caller }, ...(next ? await call(request) : [])]));
  } catch (error) {
    response.writeHead(500).end(`${name}: ${error.message}`);
  }
}

await Promise.all(
  [8080, 9000, 9001].map((port) => once(http.createServer(serve).listen(port), 'listening')),
);
console.log('listening');
