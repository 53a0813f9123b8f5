// The compressor, the decompressor and the cache.
import zlib from 'node:zlib';
import { httpFilter, typed } from '#support/envoy.js';
import { listenerWith } from '../one-route.js';

const TEXT = 'a line of text\n'.repeat(4);
const ENCODERS = { gzip: zlib.gzipSync, br: zlib.brotliCompressSync };
const DECODERS = { gzip: zlib.gunzipSync, br: zlib.brotliDecompressSync };
const MEDIA_TYPES =
  `text/html Text/HTML;a=b text/htmlx text/plain application/json application/xml image/png
  text/js text/jscript text/x-js text/ecmascript application/x-json text/csv application/x-javascript`.split(
    /\s+/,
  );
const ACCEPTED = [
  'gzip',
  'br',
  'br, gzip',
  'gzip,br',
  '*',
  'gzip;q=0, *',
  'br;q=0.5,gzip;q=0.4',
  'gzip;q=0.5, identity',
  'GZIP',
  'gzip;q=x,br',
  '',
];

const TUNING = {
  Gzip: {
    chunk_size: 8192,
    compression_level: ['BEST_SPEED', 'BEST_COMPRESSION'],
    compression_strategy: ['RLE', 'HUFFMAN_ONLY'],
    memory_level: [1, 9],
    window_bits: [9, 15],
  },
  Brotli: {
    chunk_size: 8192,
    disable_literal_context_modeling: true,
    encoder_mode: 'TEXT',
    input_block_bits: 16,
    quality: [0, 5],
    window_bits: [10, 20],
  },
};

const flag = (random) => () => ({ default_value: random.chance(0.7), runtime_key: 'k' });
const library = (name, role, fields) => ({
  name: 'library',
  typed_config: typed(`compression.${name.toLowerCase()}.${role}.v3.${name}`, fields),
});

/** Two encoders need not give the same bytes. */
function decoded({ headers = {}, body, ...rest }) {
  const decode = DECODERS[headers['content-encoding']];
  const plain = decode && body ? decode(Buffer.from(body, 'latin1')).toString() : body;
  return { ...rest, headers, body: plain };
}

/** Of two compressors, Envoy may choose one that is off. */
function compressor(random, name, isAlone) {
  const enabled = isAlone ? flag(random) : undefined;
  const types = () => random.some(MEDIA_TYPES.slice(2), 0.4);
  const common_config = () =>
    random.fields(
      {
        enabled,
        min_content_length: [0, 60, 61],
        content_type: types,
        content_type_matcher: () => [
          random.pick([
            { prefix: 'text/' },
            { exact: 'text/html' },
            { suffix: 'html', ignore_case: true },
          ]),
        ],
      },
      0.25,
    );
  const switches = { disable_on_etag_header: true, remove_accept_encoding_header: true };
  const response_direction_config = () =>
    random.fields({
      ...switches,
      common_config,
      weaken_etag_on_compress: true,
      uncompressible_response_codes: () => [404],
      status_header_enabled: true,
    });
  const settings = {
    compressor_library: library(name, 'compressor', random.fields(TUNING[name], 0.2)),
    ...random.fields(
      { ...switches, content_length: [0, 61], content_type: types, runtime_enabled: enabled },
      0.1,
    ),
    ...random.fields({ response_direction_config, choose_first: true }, 0.5),
    ...random.fields({ request_direction_config: () => random.fields({ common_config }) }),
  };
  return { ...httpFilter('compressor', 'Compressor', settings), name };
}

function compression(random) {
  const names = random.shuffle(['Gzip', 'Brotli']).slice(0, random.int(1, 2));
  const filters = names.map((name) => compressor(random, name, names.length === 1));
  // With a route's own library, Envoy sends a request in one coding under the name of the other.
  const mayOverride = names.length === 1 && !filters[0].typed_config.request_direction_config;
  const overrides = () => ({
    overrides: random.fields(
      {
        response_direction_config: () =>
          random.fields({ remove_accept_encoding_header: [true, false] }),
        compressor_library: mayOverride ? library('Brotli', 'compressor') : undefined,
      },
      0.5,
    ),
  });
  const perRoute = typed(
    'filters.http.compressor.v3.CompressorPerRoute',
    random.pick(names.length === 1 ? [{ disabled: true }, overrides] : [overrides]),
  );
  const typeField = () => random.fields({ 'content-type': MEDIA_TYPES }, 0.85);
  const body = () => random.pick([TEXT, TEXT, TEXT, 'short']);
  const exchange = () => ({
    method: 'PUT',
    body: body(),
    headers: { ...typeField(), ...random.fields({ 'accept-encoding': ACCEPTED }, 0.9) },
    reply: {
      status: random.pick([200, 200, 404]),
      body: body(),
      chunked: random.chance(0.2),
      headers: {
        ...typeField(),
        ...random.fields(
          {
            etag: ['"a"', 'W/"a"'],
            vary: ['a', 'Accept-Encoding'],
            'cache-control': ['no-transform', 'private'],
            'content-encoding': 'x',
          },
          0.15,
        ),
      },
    },
  });
  return {
    filters,
    own: random.maybe({ typed_per_filter_config: { [names[0]]: perRoute } }, 0.25),
    exchanges: random.list(5, 7, exchange),
  };
}

function zstd(random) {
  const tuning = {
    compression_level: 3,
    enable_checksum: true,
    strategy: 'FAST',
    chunk_size: 8192,
  };
  const compressor_library = library('Zstd', 'compressor', random.fields(tuning));
  const exchange = () => ({
    headers: { 'accept-encoding': random.pick(['zstd', 'gzip']) },
    reply: { body: TEXT, headers: { 'content-type': 'text/plain' } },
  });
  const mask = ({ driven = [] }) => {
    for (const response of driven) {
      if (response.headers['content-encoding'] === 'zstd') response.body = TEXT;
      for (const name of ['content-encoding', 'content-length', 'transfer-encoding', 'vary'])
        delete response.headers[name];
    }
  };
  return {
    filters: [httpFilter('compressor', 'Compressor', { compressor_library })],
    exchanges: random.list(2, 2, exchange),
    stated: [{ row: 'Codings', mask }],
  };
}

function decompression(random) {
  const [name, token] = random.pick([
    ['Gzip', 'gzip'],
    ['Brotli', 'br'],
  ]);
  const tuning =
    name === 'Gzip'
      ? random.fields({ max_inflate_ratio: [10, 1032], window_bits: 15, chunk_size: 8192 })
      : random.fields({ chunk_size: 8192, disable_ring_buffer_reallocation: true });
  const common_config = () =>
    random.fields({ enabled: flag(random), ignore_no_transform_header: true }, 0.5);
  const directions = random.fields(
    {
      request_direction_config: () =>
        random.fields({ common_config, advertise_accept_encoding: [true, false] }, 0.5),
      response_direction_config: () => random.fields({ common_config }, 0.7),
    },
    0.5,
  );
  const message = () => {
    const coding = random.pick([
      token,
      token,
      token.toUpperCase(),
      `${token}, x`,
      `x, ${token}`,
      'x',
    ]);
    const headers = {
      'content-encoding': coding,
      ...random.fields({ 'cache-control': 'a, No-Transform' }),
    };
    return { headers, body: ENCODERS[token](TEXT).toString('latin1') };
  };
  const exchange = () => {
    const { headers, body } = message();
    const accepted = random.fields({ 'accept-encoding': ACCEPTED }, 0.6);
    return {
      method: 'PUT',
      body,
      headers: { ...headers, ...accepted },
      reply: { ...message(), chunked: random.chance() },
    };
  };
  const decompressor_library = library(name, 'decompressor', tuning);
  return {
    filters: [httpFilter('decompressor', 'Decompressor', { decompressor_library, ...directions })],
    exchanges: random.list(4, 6, exchange),
  };
}

/** Envoy 1.40 crashes as it stores a response with Vary, so no case lets it. */
function caching(random) {
  const settings = {
    typed_config: typed('http.cache.simple_http_cache.v3.SimpleHttpCacheConfig'),
    ...random.fields({
      disabled: [true, false, false],
      ignore_request_cache_control_header: true,
      key_creator_params: [
        { exclude_host: true, query_parameters_excluded: [{ name: 'b' }] },
        { exclude_scheme: true, query_parameters_included: [{ name: 'c' }] },
      ],
      max_body_bytes: 1,
      allowed_vary_headers: () => [{ exact: 'x-never' }],
    }),
  };
  const lifetimes = [
    'max-age=900',
    'max-age=900',
    'public, s-maxage=900',
    'no-store',
    'private, max-age=900',
    'max-age=0',
  ];
  const exchange = (at) => ({
    path: random.pick(['/a', '/a', '/a?b']),
    method: random.pick(['GET', 'GET', 'GET', 'OPTIONS']),
    headers: random.fields(
      {
        authorization: 'a',
        'if-none-match': '"a"',
        'cache-control': ['no-store', 'only-if-cached', 'no-cache'],
        pragma: 'no-cache',
      },
      0.08,
    ),
    reply: {
      status: random.pick([200, 200, 200, 404, 302, 500]),
      body: `reply ${at}`,
      headers: {
        ...random.fields({ 'cache-control': lifetimes }, 0.85),
        ...random.fields({ vary: 'accept' }, 0.1),
        ...random.fields({ date: new Date().toUTCString() }, 0.9),
      },
    },
  });
  return {
    filters: [httpFilter('cache', 'CacheConfig', settings)],
    exchanges: random.list(5, 7, exchange),
    isCache: true,
  };
}

/** What Envoy's cache asks a server is a request of its own, with other fields; and it stores the time that one took. */
function ofCache({ attempts, headers, ...rest }) {
  const { age, ...others } = headers;
  delete others['x-envoy-upstream-service-time'];
  return {
    ...rest,
    headers: others,
    hasAge: age !== undefined,
    attempts: attempts.map(({ method, path }) => [method, path]),
  };
}

export function make(random, world) {
  const kinds = [compression, compression, decompression, caching];
  const kind = random.chance(0.05) ? zstd : kinds[random.int(0, 3)];
  const { filters, own, exchanges, isCache, stated } = kind(random);
  let reply;
  world.origin('app', (_, response) => {
    const length = reply.chunked ? {} : { 'content-length': reply.body.length };
    response.writeHead(reply.status ?? 200, { ...reply.headers, ...length });
    response.end(reply.body, 'latin1');
  });
  return {
    listener: listenerWith(world, filters, { own }),
    clusters: [world.cluster('app')],
    stated,
    async drive({ send }) {
      const seen = [];
      for (const exchange of exchanges) {
        ({ reply } = exchange);
        const response = await send({ ...exchange, host: world.name('h') });
        seen.push(
          isCache
            ? ofCache(response)
            : { ...decoded(response), attempts: response.attempts.map(decoded) },
        );
      }
      return seen;
    },
  };
}
