// How `local_reply_config` rewrites the responses that the proxy gives by itself.
import { headerLines, listenerOf, toApp } from '../http-draws.js';

const PATHS = [
  '/unrouted',
  '/direct',
  '/empty',
  '/redirect',
  '/missing',
  '/serverless',
  '/app',
  '/a%2Fb',
];
const TEXTS = [
  '%LOCAL_REPLY_BODY%',
  '%RESPONSE_CODE%: %LOCAL_REPLY_BODY%\n',
  '[%REQ(x-a)%] %RESPONSE_FLAGS%',
  '%RESPONSE_CODE_DETAILS% %REQ(:method)%',
  '<b>é</b>',
];
const JSON_FORMATS = [
  { code: '%RESPONSE_CODE%', text: '%LOCAL_REPLY_BODY%' },
  { error: { asked: '%REQ(x-a)%', list: ['%RESPONSE_FLAGS%', 'is %RESPONSE_CODE%'] } },
];

function format(random) {
  const template = random.pick([
    { text_format: random.pick(TEXTS) },
    { text_format_source: { inline_string: random.pick(TEXTS) } },
    {
      json_format: random.pick(JSON_FORMATS),
      ...random.fields({ json_format_options: { sort_properties: true } }),
    },
  ]);
  return { ...template, ...random.fields({ content_type: 'text/html', omit_empty_values: true }) };
}

function condition(random) {
  const value = { default_value: random.pick([200, 400, 404, 503]), runtime_key: 'not.set' };
  return random.pick([
    { status_code_filter: { comparison: { op: random.pick(['EQ', 'GE', 'LE']), value } } },
    { response_flag_filter: { flags: random.some(['NR', 'UH', 'NC']) } },
    { header_filter: { header: { name: 'x-a', invert_match: random.chance(0.3) } } },
  ]);
}

function mapper(random) {
  const header = {
    key: random.pick(['x-b', 'content-type', 'location']),
    value: random.pick(['a/b', '%RESPONSE_CODE%']),
  };
  const changes = {
    status_code: [200, 401, 418, 503],
    body: [{ inline_string: 'mapped' }, { inline_string: '' }],
    body_format_override: () => format(random),
    headers_to_add: () => [{ header, append: random.maybe(false) }],
  };
  return { filter: condition(random), ...random.fields(changes, 0.45) };
}

function request(random, path) {
  const method = random.pick(['GET', 'POST', 'POST', 'HEAD']);
  const headers = headerLines(random, { 'x-a': ['1', 'a b'] }, 0.3);
  if (method !== 'HEAD' && random.chance(0.25)) headers.push(['content-type', 'application/grpc']);
  return { path, method, headers, http2: random.chance(0.3) };
}

export function make(random, world) {
  const at = (prefix, action) => ({ match: { prefix }, ...action });
  const routes = [
    at('/direct', { direct_response: { status: 403, body: { inline_string: 'direct "text"' } } }),
    at('/empty', { direct_response: { status: 200 } }),
    at('/redirect', { redirect: { path_redirect: '/new' } }),
    at('/missing', { route: { cluster: world.name('missing') } }),
    at('/serverless', { route: { cluster: world.name('serverless') } }),
    toApp(world, {}, { match: { prefix: '/app' } }),
  ];
  world.origin('app', (_, response) => response.writeHead(503).end('theirs'));
  const local_reply_config = {
    mappers: random.list(0, 2, () => mapper(random)),
    body_format: random.maybe(() => format(random)),
  };
  return {
    listener: listenerOf(routes, {
      config: { validate_clusters: false },
      path_with_escaped_slashes_action: 'REJECT_REQUEST',
      local_reply_config,
    }),
    clusters: [world.cluster('app'), world.cluster('serverless', {}, [])],
    requests: PATHS.map((path) => request(random, path)),
  };
}
