// Draws and shapes that the families of HTTP filters share.
import http2 from 'node:http2';
import { httpFilter, typed } from '#support/envoy.js';
import { loadEnvoyApi } from '../../../scripts/envoy-api/load.js';
import { fieldsOf } from './client.js';
import { listenerOf, stringMatcher, toApp } from './http-draws.js';

const ACTIONS = [
  'APPEND_IF_EXISTS_OR_ADD',
  'ADD_IF_ABSENT',
  'OVERWRITE_IF_EXISTS_OR_ADD',
  'OVERWRITE_IF_EXISTS',
];
const PREFIX_BYTES = 5;
let api;

export const GRPC_CALL = { http2: true, method: 'POST', body: '\0\0\0\0\0' };

/** A StringMatcher that Envoy takes. */
export function textMatcher(random, texts, patterns) {
  const matcher = stringMatcher(random, texts, patterns);
  return matcher.safe_regex ? { safe_regex: matcher.safe_regex } : matcher;
}

export function addition(random, names, values = ['one', '', '%REQ(x-a)%']) {
  const way = random.pick([
    {},
    { append: random.chance() },
    { append_action: random.pick(ACTIONS) },
  ]);
  const value = random.pick(values);
  const text = random.chance(0.1)
    ? { raw_value: Buffer.from(value).toString('base64') }
    : { value };
  return {
    header: { key: random.pick(names), ...text },
    ...way,
    ...random.fields({ keep_empty_value: true }),
  };
}

/** A script that writes dynamic metadata under the namespace "n". */
export const METADATA_WRITER = httpFilter('lua', 'Lua', {
  default_source_code: {
    inline_string: `function envoy_on_request(handle)
      local metadata = handle:streamInfo():dynamicMetadata()
      metadata:set("n", "text", handle:headers():get("x-a") or "")
      metadata:set("n", "number", 5)
      metadata:set("n", "limit", { requests_per_unit = 7, unit = "HOUR" })
    end`,
  },
});

/** The listener's fields for one filter, which may be off by default, and whose routes and host may change it. */
export function filtered(
  random,
  world,
  filter,
  { perRoute, before = [], route = () => ({}), host, ...fields } = {},
) {
  const entry = () => {
    const config = perRoute?.();
    const wrapper = { '@type': 'type.googleapis.com/envoy.config.route.v3.FilterConfig' };
    const wrapped = { ...wrapper, config, is_optional: random.maybe(true, 0.2) };
    const forms = config ? [config, config, config, wrapped] : [];
    return { [filter.name]: random.pick([...forms, { ...wrapper, disabled: true }]) };
  };
  const settings = (odds) => ({ typed_per_filter_config: random.maybe(entry, odds) });
  const odds = perRoute ? 0.3 : 0.1;
  const forward = (prefix) => {
    const { action, ...more } = route();
    return toApp(world, action, { match: { prefix }, ...more, ...settings(odds) });
  };
  const direct = {
    match: { prefix: '/direct' },
    direct_response: { status: 200 },
    response_headers_to_add: [{ header: { key: 'x-route', value: 'direct' } }],
    ...settings(odds),
  };
  return listenerOf([forward('/a'), forward('/b'), direct], {
    filters: [...before, { ...filter, disabled: random.maybe(true, 0.05) }],
    host: { ...host, ...settings(odds / 2) },
    config: settings(odds / 3),
    ...fields,
  });
}

/** The paths of those routes, and one that has none. */
export const PATHS = ['/a', '/a', '/a', '/b', '/b', '/direct', '/unrouted'];

export const perRouteOf = (filter, type, fields) =>
  typed(`filters.http.${filter}.v3.${type}`, fields);

/** The same for a field that is left out and one that has its default. */
function withoutDefaults(key, value) {
  return [0, '', false].includes(value) && !key.endsWith('Value') ? undefined : value;
}

/**
 * The cluster of a unary gRPC service, whose calls count as attempts. `types` name its two messages, and
 * `answer(message)` gives the response, or a gRPC status. It may delete from the message what is not to be compared.
 */
export function grpcService(world, label, types, answer) {
  api ??= loadEnvoyApi();
  const [Request, Response] = types.map((name) => api.lookupType(`envoy.service.${name}`));
  const onCall = async (request, response) => {
    const bytes = Buffer.concat(await request.toArray().catch(() => []));
    const decoded = Request.decode(bytes.subarray(PREFIX_BYTES));
    const plain = Request.toObject(decoded, { longs: Number, bytes: String });
    const message = JSON.parse(JSON.stringify(plain, withoutDefaults));
    const verdict = answer(message);
    const headers = fieldsOf(request.rawHeaders);
    world.attempts.push({ server: label, headers, message });
    const isError = typeof verdict === 'number';
    const body = Response.encode(Response.fromObject(isError ? {} : verdict)).finish();
    const framed = Buffer.concat([Buffer.alloc(PREFIX_BYTES), body]);
    framed.writeUInt32BE(body.length, 1);
    response.setHeader('content-type', 'application/grpc');
    response.addTrailers({ 'grpc-status': isError ? verdict : 0 });
    response.end(framed);
  };
  world.serve(label, http2.createServer(onCall));
  return world.cluster(label, { http2_protocol_options: {} });
}

/** Envoy gives its own calls the address of its machine, and no length. */
export const OWN_CALLS = {
  row: 'Calls to services',
  mask({ responses = [] }) {
    for (const { message, headers } of responses.flatMap(({ attempts }) => attempts)) {
      if (message === undefined) continue;
      delete headers['x-forwarded-for'];
      delete headers['content-length'];
      headers['grpc-timeout'] &&= 'what is left';
    }
  },
};

/** What the row of that name states for the requests that `differs`: nothing of them is compared. */
export function statedFor(row, requests, differs) {
  const mask = ({ responses = [] }) => {
    for (const at of responses.keys()) if (differs(requests[at])) responses[at] = { attempts: [] };
  };
  return { row, mask };
}

/** Envoy closes a connection whose request it has answered before reading all of it. */
export const EARLY_REPLIES = {
  row: 'Early replies',
  mask({ responses = [] }) {
    for (const { headers, attempts } of responses)
      if (!attempts.some(({ server }) => server === 'app')) delete headers?.connection;
  },
};
