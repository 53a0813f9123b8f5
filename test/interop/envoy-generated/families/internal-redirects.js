// Which of a server's redirects the proxy follows by itself, and what it sends there.
import { httpFilter } from '#support/envoy.js';
import { BOTH, listenerOf, toApp } from '../http-draws.js';

const STATUSES = [301, 302, 302, 303, 307, 308, 404];
const LOCATIONS =
  `http://h/b http://h/b?q#f http://g:81/c http://g http://u@g/x/../b https://h/b /b http://g?q
  http://stranger/b http://h/fixed http://h/last HTTP://G/b`.split(/\s+/);

function drawAction(random) {
  const policy = {
    max_internal_redirects: [0, 1, 2, 3],
    redirect_response_codes: () => [...new Set(random.some(STATUSES, 0.7))].slice(0, 5),
    allow_cross_scheme_redirect: BOTH,
    response_headers_to_copy: () => ['copied', 'absent'],
  };
  const older = {
    internal_redirect_action: ['HANDLE_INTERNAL_REDIRECT', 'PASS_THROUGH_INTERNAL_REDIRECT'],
    max_internal_redirects: [0, 2],
  };
  if (random.chance(0.2)) return random.fields(older, 0.8);
  return { internal_redirect_policy: random.fields(policy, 0.6) };
}

function drawRequest(random, index) {
  return {
    path: '/a',
    headers: { script: index, copied: 'old', absent: 'old' },
    http2: random.chance(0.3),
    ...random.pick([{}, {}, { method: 'HEAD' }, { method: 'POST', body: 'b'.repeat(20) }]),
  };
}

export function make(random, world) {
  const hop = () => [random.pick(STATUSES), random.pick(LOCATIONS)];
  const scripts = random.list(4, 4, () => random.list(1, 3, hop));
  world.origin('app', (request, response) => {
    const [status = 200, location = '/'] = scripts[request.headers.script].shift() ?? [];
    response.writeHead(status, { location, copied: 'new', 'content-length': 1 }).end('a');
  });
  const marked = [
    { header: { key: 'route', value: 'any' }, append_action: 'APPEND_IF_EXISTS_OR_ADD' },
  ];
  const routes = [
    { match: { path: '/fixed' }, direct_response: { status: 418 } },
    toApp(world, { timeout: '0s' }, { match: { path: '/last' } }),
    toApp(
      world,
      { timeout: '0s', ...drawAction(random), ...random.fields({ prefix_rewrite: '/z/' }, 0.2) },
      random.fields({
        request_headers_to_add: () => marked,
        response_headers_to_add: () => marked,
        per_request_buffer_limit_bytes: 10,
      }),
    ),
  ];
  const policy = {
    permissions: [{ url_path: { path: { exact: '/c' } } }],
    principals: [{ any: true }],
  };
  const guard = httpFilter('rbac', 'RBAC', { rules: { action: 'DENY', policies: { policy } } });
  const filters = random.some([guard]);
  const host = { domains: ['h', 'g', 'g:81'], include_request_attempt_count: true };
  return {
    listener: listenerOf(routes, { host, filters, normalize_path: random.pick(BOTH) }),
    clusters: [world.cluster('app')],
    requests: scripts.map((_, index) => drawRequest(random, index)),
  };
}
