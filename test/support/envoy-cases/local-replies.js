// local_reply_config. `start` runs the proxy that must take it.
import { cluster } from '../envoy.js';
import { send } from '../origin.js';
import { ask, http, serve } from './rig.js';

const direct = (prefix, status, inline_string) => ({
  match: { prefix },
  direct_response: { status, body: inline_string && { inline_string } },
});
const routes = [
  { match: { prefix: '/empty' }, route: { cluster: 'empty' } },
  direct('/tea', 418, 'thé "vert"'),
  direct('/gone', 410),
];
const statusIs = (default_value) => ({
  status_code_filter: { comparison: { op: 'EQ', value: { default_value, runtime_key: 'k' } } },
});

async function replyTo(port, path) {
  const { status, headers, body } = await send(port, { path });
  return [status, headers['content-type'], body];
}

export function localReplyCases(test, start) {
  test("local_reply_config maps and formats the proxy's own responses, and no server's", async (t) => {
    const mappers = [
      {
        filter: { response_flag_filter: { flags: ['UH'] } },
        status_code: 429,
        body: { inline_string: 'come back' },
        headers_to_add: [{ header: { key: 'x-flags', value: '%RESPONSE_FLAGS%' } }],
      },
      { filter: statusIs(503), status_code: 500 },
      { filter: statusIs(200), status_code: 500 },
      {
        filter: statusIs(410),
        body_format_override: {
          text_format_source: { inline_string: '<p>%REQ(:PATH)% [%LOCAL_REPLY_BODY%]' },
          content_type: 'text/html',
        },
      },
    ];
    const body_format = { json_format: { code: '%RESPONSE_CODE%', text: '%LOCAL_REPLY_BODY%' } };
    const listeners = {
      plain: http({ routes, local_reply_config: { mappers } }),
      json: http({ routes, local_reply_config: { mappers, body_format } }),
    };
    const { plain, json } = await serve(t, start, listeners, { clusters: [cluster('empty', [])] });
    t.deepEqual(await replyTo(plain, '/empty'), [429, 'text/plain', 'come back']);
    t.is((await ask(plain, '/empty')).field('x-flags'), 'UH');
    t.deepEqual(await replyTo(plain, '/tea'), [418, 'text/plain', 'thé "vert"']);
    t.deepEqual(await replyTo(json, '/'), [200, undefined, '']);
    t.deepEqual(await replyTo(json, '/gone'), [410, 'text/html', '<p>/gone []']);
    for (const [path, code, text] of [
      ['/empty', 429, 'come back'],
      ['/tea', 418, 'thé "vert"'],
    ]) {
      const [status, type, body] = await replyTo(json, path);
      t.deepEqual([status, type, JSON.parse(body)], [code, 'application/json', { code, text }]);
    }
    const { field } = await ask(plain, 'POST /empty HTTP/1.1', ['content-type: application/grpc']);
    t.deepEqual([field('grpc-status'), field('grpc-message')], ['14', 'come back']);
    const call = await ask(json, 'POST /empty HTTP/1.1', ['content-type: application/grpc']);
    t.deepEqual(JSON.parse(call.field('grpc-message')), { code: 429, text: 'come back' });
  });
}
