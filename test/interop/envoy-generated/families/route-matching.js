// Which route takes a request, by its path, headers and query.
import { allOrNone, BOTH, headerLines, listenerOf, stringMatcher } from '../http-draws.js';

const PATHS = [
  '/',
  '/a',
  '/A',
  '/a/',
  '/a/b',
  '/ab',
  '/a.b',
  '/a;x',
  '/a;x/b',
  '/a%2Fb',
  '//a',
  '/a+b',
];
const QUERIES = [
  '',
  '',
  '?',
  '?q',
  '?q=',
  '?q=1',
  '?q=Ab',
  '?q=a%20b',
  '?q=a+b',
  '?Q=1',
  '?r=2&q=1',
  '?q=2&q=1',
  '?q=1=2',
  '?&q=ab',
  '?%71=1',
  '?x=/a/b',
];
const PATH_PATTERNS = [
  '/a.*',
  '/a',
  '(?i)/a',
  '/[^/]+/b',
  '^/a$',
  '.*',
  '/a\\?q=1',
  '/a|/ab',
  '/\\w{2}',
  'a',
];
const VALUES = [
  '',
  '1',
  'ab',
  'Ab',
  'a',
  'b',
  'a,b',
  'a b',
  '-5',
  '+7',
  '10',
  '007',
  '1.5',
  'a%20b',
];
const PATTERNS = ['a.*', '.*', '\\d+', '[ab]', 'a,b', '(?i)AB', '.+b', '^$'];
const PSEUDO = {
  ':method': ['GET', 'POST', 'get'],
  ':authority': ['h', 'h:80', 'H'],
  ':path': ['/a', '/a?q=1', 'q=1'],
  ':scheme': ['http', 'https'],
  host: ['h', 'H'],
  'x-forwarded-proto': ['http', 'https'],
  'user-agent': VALUES,
  cookie: ['a=1', 'a=1; b=2', 'b=2'],
};
const SENT = {
  'x-a': VALUES,
  'X-B': VALUES,
  'user-agent': VALUES,
  cookie: ['a=1', 'b=2', 'a=1; b=2'],
};
const TYPES = [
  'application/grpc',
  'application/grpc+proto',
  'application/grpc-web',
  'application/GRPC',
  'application/grpc;a',
];

function pathMatch(random) {
  const kind = random.pick(['prefix', 'prefix', 'path', 'path_separated_prefix', 'safe_regex']);
  const choices = {
    prefix: [...PATHS, '', '', '/', '/', '/a?q', 'a'],
    path: [...PATHS, '/a?q=1', ''],
    path_separated_prefix: PATHS.filter((path) => !path.endsWith('/')),
    safe_regex: PATH_PATTERNS.map((regex) => ({ regex })),
  };
  return { [kind]: random.pick(choices[kind]), ...random.fields({ case_sensitive: BOTH }) };
}

function headerMatcher(random) {
  const name = random.pick(['x-a', 'x-a', 'X-A', 'x-b', () => random.pick(Object.keys(PSEUDO))]);
  const texts = PSEUDO[name] ?? VALUES;
  const text = random.pick(texts.filter(Boolean));
  const comparison = random.pick([
    {},
    { present_match: random.chance() },
    { exact_match: random.pick(texts) },
    { [random.pick(['prefix_match', 'suffix_match', 'contains_match'])]: text },
    { safe_regex_match: { regex: random.pick(PATTERNS) } },
    { range_match: { start: random.pick([-5, 0, 1, 7]), end: random.pick([0, 7, 10, 11]) } },
    () => ({ string_match: stringMatcher(random, texts, PATTERNS) }),
    () => ({ string_match: stringMatcher(random, texts, PATTERNS) }),
  ]);
  return {
    name,
    ...comparison,
    ...random.fields({ invert_match: true, treat_missing_header_as_empty: true }),
  };
}

function parameterMatcher(random) {
  const comparison = random.pick([
    {},
    { present_match: random.chance() },
    () => ({ string_match: stringMatcher(random, VALUES, PATTERNS) }),
  ]);
  return { name: random.pick(['q', 'q', 'Q', 'r']), ...comparison };
}

function match(random) {
  const conditions = random.pick([
    {},
    () => ({ headers: random.list(1, 2, () => headerMatcher(random)) }),
    () => ({ headers: [headerMatcher(random)] }),
    () => ({ query_parameters: random.list(1, 2, () => parameterMatcher(random)) }),
  ]);
  const isPlain = Object.keys(conditions).length === 0;
  return {
    ...(isPlain || random.chance(0.2) ? pathMatch(random) : { prefix: '/' }),
    ...conditions,
    ...random.fields({ grpc: {}, runtime_fraction: () => allOrNone(random) }, 0.08),
  };
}

function request(random) {
  const http2 = random.chance(0.3);
  const headers = headerLines(random, SENT, 0.5, [
    'x-a',
    'cookie',
    ...(http2 ? [] : ['user-agent']),
  ]);
  if (random.chance(0.15)) headers.push(['content-type', random.pick(TYPES)]);
  return {
    http2,
    method: random.pick(['GET', 'GET', 'POST']),
    host: random.pick(PSEUDO[':authority']),
    path: random.pick(PATHS) + random.pick(QUERIES),
    headers,
  };
}

export function make(random) {
  const routes = random.list(1, 4, (at) => ({
    match: match(random),
    direct_response: { status: 200, body: { inline_string: `route ${at}` } },
  }));
  return { listener: listenerOf(routes), requests: random.list(12, 12, () => request(random)) };
}
