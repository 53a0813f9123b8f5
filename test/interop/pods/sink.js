// Prints each span that arrives as OTLP in JSON.
import http from 'node:http';
import { json } from 'node:stream/consumers';

async function receive(request, response) {
  for (const { resource, scopeSpans } of (await json(request)).resourceSpans) {
    const service = resource.attributes.find(({ key }) => key === 'service.name').value.stringValue;
    for (const { traceId, spanId, parentSpanId, kind } of scopeSpans.flatMap(({ spans }) => spans))
      console.log(JSON.stringify({ traceId, spanId, parentSpanId, kind, service }));
  }
  response.setHeader('content-type', 'application/json').end('{}');
}

http.createServer(receive).listen(4318, () => console.log('listening'));
