// Faults, the buffer, header mutation, stateful sessions, the forms of a Lua script, and gRPC-Web.
import { httpFilter, typed } from '#support/envoy.js';
import {
  addition,
  EARLY_REPLIES,
  filtered,
  GRPC_CALL,
  PATHS,
  perRouteOf,
  statedFor,
} from '../filter-draws.js';
import { allOrNone, headerLines } from '../http-draws.js';

const SENT = { 'x-a': ['1', '2', ''], 'x-b': ['sent'] };

function request(random, more) {
  const isCall = random.chance(0.2);
  const headers = [
    ...headerLines(random, SENT, 0.6, ['x-a']),
    ...(isCall ? [['content-type', 'application/grpc']] : []),
  ];
  return { path: random.pick(PATHS), headers, ...(isCall ? GRPC_CALL : more) };
}

function fault(random) {
  const percentage = () => random.maybe(() => allOrNone(random).default_value, 0.9);
  const settings = () =>
    random.fields(
      {
        delay: () => ({ fixed_delay: '0.001s', percentage: percentage() }),
        abort: () => ({
          ...random.pick([
            { http_status: random.pick([200, 204, 404, 503]) },
            { grpc_status: random.pick([0, 1, 5, 16]) },
          ]),
          percentage: percentage(),
        }),
        headers: () => [
          { name: 'x-a', string_match: { exact: '1' }, ...random.fields({ invert_match: true }) },
        ],
      },
      0.6,
    );
  return {
    filter: httpFilter('fault', 'HTTPFault', settings()),
    perRoute: () => perRouteOf('fault', 'HTTPFault', settings()),
  };
}

function buffer(random) {
  const settings = () => ({ max_request_bytes: random.pick([6, 1000]) });
  const tooLong = { http2: true, body: 'a'.repeat(60_000) };
  return {
    filter: httpFilter('buffer', 'Buffer', settings()),
    perRoute: () =>
      perRouteOf(
        'buffer',
        'BufferPerRoute',
        random.pick([{ disabled: true }, { buffer: settings() }]),
      ),
    request: () =>
      request(random, {
        method: 'POST',
        body: random.pick(['', 'data', 'longer', 'too long']),
        ...random.pick([{}, { trailers: [] }, { http2: true }, tooLong]),
      }),
  };
}

function mutation(random) {
  const names = ['x-a', 'X-A', 'x-b', 'x-new', 'cache-control'];
  const change = () =>
    random.pick([
      { remove: random.pick(names) },
      () => ({ append: addition(random, names) }),
      () => ({ append: addition(random, names) }),
    ]);
  const list = () => random.list(1, 3, change);
  const mutations = () => random.fields({ request_mutations: list, response_mutations: list }, 0.7);
  return {
    filter: httpFilter(
      'header_mutation',
      'HeaderMutation',
      random.fields({ mutations, most_specific_header_mutations_wins: true }, 0.6),
    ),
    perRoute: () =>
      perRouteOf('header_mutation', 'HeaderMutationPerRoute', { mutations: mutations() }),
  };
}

function session(random, world) {
  const cookie = () => ({
    name: 'kept',
    ...random.fields(
      {
        path: ['/', '/a', '/a/'],
        ttl: '0s',
        attributes: () => [{ name: 'SameSite', value: 'Lax' }, { name: 'Secure' }],
      },
      0.4,
    ),
  });
  const extension = (place, type, fields) => ({
    name: `envoy.http.stateful_session.${place}`,
    typed_config: typed(`http.stateful_session.${place}.v3.${type}`, fields),
  });
  const state = () =>
    random.pick([
      extension('header', 'HeaderBasedSessionState', { name: 'x-kept' }),
      extension('cookie', 'CookieBasedSessionState', { cookie: cookie() }),
    ]);
  const settings = () => ({
    session_state: random.maybe(() => state(), 0.9),
    ...random.fields({ strict: true }),
  });
  const inMessage = (text) => `\n${String.fromCharCode(text.length)}${text}`;
  const values = (wrap) => [
    ...['app', 'gone'].map((label) => btoa(wrap(`${world.host}:${world.port(label)}`))),
    'junk',
    '',
  ];
  const sent = {
    'x-kept': values(String),
    cookie: [...values(inMessage), ...values(String)].flatMap((value) => [
      `kept="${value}"`,
      `a=1; kept=${value}`,
    ]),
  };
  return {
    filter: httpFilter('stateful_session', 'StatefulSession', settings()),
    perRoute: () =>
      perRouteOf(
        'stateful_session',
        'StatefulSessionPerRoute',
        random.pick([{ disabled: true }, { stateful_session: settings() }]),
      ),
    request: () => ({
      path: random.pick([...PATHS, '/a/b', '/ab']),
      headers: headerLines(random, sent, 0.6),
    }),
  };
}

function lua(random, world) {
  const code = (mark) => `
    function envoy_on_request(handle) handle:headers():add("x-script", "${mark}") end
    function envoy_on_response(handle) handle:headers():replace("x-a", "${mark}") end`;
  const source = (mark) =>
    random.pick([
      { inline_string: code(mark) },
      { inline_bytes: Buffer.from(code(mark)).toString('base64') },
      () => ({ filename: world.file(mark, code(mark)) }),
    ]);
  const usual = random.pick([
    {},
    { inline_code: code('older') },
    { default_source_code: source('usual') },
  ]);
  return {
    filter: httpFilter('lua', 'Lua', {
      ...usual,
      source_codes: { named: source('named') },
      ...random.fields({ clear_route_cache: [true, false] }),
    }),
    perRoute: () =>
      perRouteOf(
        'lua',
        'LuaPerRoute',
        random.pick([
          { disabled: true },
          { name: random.pick(['named', 'unknown']) },
          { source_code: source('own') },
        ]),
      ),
  };
}

function grpcWeb(random) {
  const types = [
    'application/grpc-web',
    'application/grpc-web+proto',
    'application/grpc-web-text',
    'application/grpc-web-text+proto',
    'text/plain',
  ];
  const call = () => {
    const type = random.pick(types);
    const body = type.includes('-text') ? 'AAAAAAFh' : '\0\0\0\0\x01a';
    const headers = [['content-type', type], ...headerLines(random, { accept: types }, 0.5)];
    return { method: 'POST', path: random.pick(PATHS), http2: random.chance(0.3), headers, body };
  };
  const answer = ({ url }, response) => {
    const head = { 'content-type': 'application/grpc', 'grpc-status': '5' };
    if (url === '/b') return response.stream.respond(head, { endStream: true, sendDate: false });
    response.setHeader('content-type', 'application/grpc');
    response.addTrailers({ 'grpc-status': '0' });
    response.end('\0\0\0\0\x01b');
  };
  return { filter: httpFilter('grpc_web', 'GrpcWeb'), request: call, answer, http2: true };
}

const usualAnswer = (_, response) =>
  response.writeHead(200, { 'x-a': 'answered', 'cache-control': 'private' }).end('app');

function forgetLengths({ responses = [] }) {
  for (const { status, headers } of responses) if (status === 204) delete headers['content-length'];
}

export function make(random, world) {
  const kinds = [fault, buffer, mutation, session, lua, grpcWeb];
  const drawn = kinds[random.int(0, kinds.length - 1)](random, world);
  const { filter, perRoute, answer = usualAnswer, http2 } = drawn;
  world.origin('app', answer, { http2 });
  const requests = random.list(6, 6, drawn.request ?? (() => request(random)));
  const comesAtOnce = ({ body }) => body === 'too long';
  return {
    listener: filtered(random, world, filter, { perRoute }),
    clusters: [world.cluster('app', http2 ? { http2_protocol_options: {} } : {})],
    requests,
    stated: [
      EARLY_REPLIES,
      { row: 'Own replies', mask: forgetLengths },
      statedFor('`buffer`', requests, comesAtOnce),
    ],
  };
}
