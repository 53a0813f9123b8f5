// Receives spans as OTLP in JSON.
import { json } from 'node:stream/consumers';
import { startOrigin } from './origin.js';

const flatten = (attributes = []) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/**
 * `spans` fills as they come, each with its own and its resource's attributes in one object. Those of
 * configuration updates go in `applies` instead.
 */
export async function startSpanSink(t) {
  const [spans, applies] = [[], []];
  const { address } = await startOrigin(t, async (request, response) => {
    for (const { resource, scopeSpans } of (await json(request)).resourceSpans) {
      for (const span of scopeSpans.flatMap((scope) => scope.spans)) {
        (span.name === 'apply configuration' ? applies : spans).push({
          ...span,
          attributes: { ...flatten(resource.attributes), ...flatten(span.attributes) },
        });
      }
    }
    response.setHeader('content-type', 'application/json').end('{}');
  });
  return { spans, applies, url: `http://${address}` };
}
