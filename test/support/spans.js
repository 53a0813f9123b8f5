// Receives spans as OTLP in JSON.
import { json } from 'node:stream/consumers';
import { startOrigin } from './origin.js';

const flatten = (attributes = []) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** `spans` fills as they come, each with its own and its resource's attributes in one object. */
export async function startSpanSink(t) {
  const spans = [];
  const { address } = await startOrigin(t, async (request, response) => {
    for (const { resource, scopeSpans } of (await json(request)).resourceSpans) {
      for (const span of scopeSpans.flatMap((scope) => scope.spans)) {
        spans.push({
          ...span,
          attributes: { ...flatten(resource.attributes), ...flatten(span.attributes) },
        });
      }
    }
    response.setHeader('content-type', 'application/json').end('{}');
  });
  return { spans, url: `http://${address}` };
}
