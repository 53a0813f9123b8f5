// How the names of headers are spelled over HTTP/1.
import { typed } from '#support/envoy.js';
import { headerLines, listenerOf, toApp } from '../http-draws.js';

const LINES = {
  'X-MiXed': ['1'],
  'x-lower': ['1'],
  ACCEPT: ['a/b'],
  'x-3d_b.c': ['1'],
  ETag: ['1'],
};
const PRESERVED = {
  name: 'preserve_case',
  typed_config: typed('http.header_formatters.preserve_case.v3.PreserveCaseFormatterConfig'),
};

export const weight = 0.3;

function options(random) {
  const formats = [{ proper_case_words: {} }, { stateful_formatter: PRESERVED }];
  return random.fields({ header_key_format: formats }, 0.7);
}

export function make(random, world) {
  const answered = Object.fromEntries(headerLines(random, LINES, 0.6));
  const answer = (_, response) => response.writeHead(200, answered).end('app');
  world.origin('app', answer, { keepCase: true });
  const route = toApp(world, {}, { match: { prefix: '/a' } });
  return {
    listener: listenerOf([route], { http_protocol_options: options(random) }),
    clusters: [world.cluster('app', { http_protocol_options: options(random) })],
    requests: ['/a', '/a', '/unrouted'].map((path) => ({
      path,
      http2: random.chance(0.2),
      keepCase: true,
      headers: headerLines(random, LINES, 0.6),
    })),
  };
}
