// Envoy's compressor and decompressor filters, each of which knows one coding.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { chunkOf } from './lua.js';
import type { Part } from './part.js';
import { optional } from './site.js';
import { textMatchOf } from './terms.js';

/** Null for zstd, which Node 20 lacks. A client that offers it also takes another encoding, or none. */
const COMPRESSORS: Record<string, spec.CompressionAlgorithm | null | undefined> = {
  'compression.gzip.compressor.Gzip': 'gzip',
  'compression.brotli.compressor.Brotli': 'brotli',
  'compression.zstd.compressor.Zstd': null,
};

const DECOMPRESSORS: Record<string, spec.CompressionAlgorithm | undefined> = {
  'compression.gzip.decompressor.Gzip': 'gzip',
  'compression.brotli.decompressor.Brotli': 'brotli',
};

const OLDER_FIELDS = [
  'content_length',
  'content_type',
  'disable_on_etag_header',
  'remove_accept_encoding_header',
  'runtime_enabled',
];

const BODY_CALL = /\b(body|bodyChunks)\s*\(/;
const BODY_SCRIPT = 'a script that may read a body';

/** It stands for 0 too. */
const USUAL_MIN_BYTES = 30;
const USUAL_TYPES =
  `application/ecmascript application/grpc-web application/grpc-web+proto application/javascript
  application/json application/x-javascript application/x-json application/xhtml+xml application/xml image/svg+xml
  text/css text/ecmascript text/html text/javascript text/js text/jscript text/plain text/x-javascript text/x-js
  text/xml`.split(/\s+/);

function isOn(flag: Part | undefined): boolean {
  return flag?.flag('default_value') ?? true;
}

function libraryOf(extension: Part): Part {
  extension.text('name');
  return extension.need('typed_config');
}

function algorithmOf(extension: Part): spec.CompressionAlgorithm | null {
  const library = libraryOf(extension);
  const algorithm = COMPRESSORS[library.type];
  if (algorithm === undefined) return library.unsupported();
  if (library.has('dictionary')) library.refuse('dictionary');
  // Its other settings only trade time for size.
  library.skip();
  return algorithm;
}

function typesOf(common: Part | undefined): spec.TextMatch[] {
  const listed = optional(common?.texts('content_type') ?? []) ?? USUAL_TYPES;
  const matchers = optional(common?.parts('content_type_matcher').map(textMatchOf) ?? []);
  return matchers ?? listed.map((exact) => ({ exact, ignoreCase: true }));
}

/** The older form has the settings for responses in the filter itself. They do not count beside the newer. */
function responseSettingsOf(compressor: Part): spec.Compression & { enabled: boolean } {
  const responses = compressor.part('response_direction_config');
  if (responses !== undefined) compressor.ignore(...OLDER_FIELDS);
  const owner = responses ?? compressor;
  const common = responses ? responses.part('common_config') : compressor;
  return {
    enabled: isOn(common?.part(responses ? 'enabled' : 'runtime_enabled')),
    minBytes:
      common?.number(responses ? 'min_content_length' : 'content_length') || USUAL_MIN_BYTES,
    offload: owner.flag('remove_accept_encoding_header'),
    skipTagged: owner.flag('disable_on_etag_header'),
    asEnvoy: {
      responseTypes: typesOf(common),
      preferred: compressor.flag('choose_first'),
      weakenTags: responses?.flag('weaken_etag_on_compress'),
      skipStatuses: responses?.raw<number[]>('uncompressible_response_codes'),
      report: responses?.flag('status_header_enabled'),
    },
  };
}

export function compressorOf({ config, own }: Use): spec.Filter {
  const overrides = own?.part('overrides');
  const ownResponses = overrides?.part('response_direction_config');
  const library = overrides?.part('compressor_library') ?? config.need('compressor_library');
  const algorithm = algorithmOf(library);
  const { enabled, offload, asEnvoy, ...settings } = responseSettingsOf(config);
  const ownOffload = ownResponses?.flag('remove_accept_encoding_header');
  const ofResponses = !own?.flag('disabled') && (ownResponses !== undefined || enabled);
  const requests = config.part('request_direction_config');
  const common = requests?.part('common_config');
  const requestTypes = typesOf(common);
  const minBytes = common?.number('min_content_length') || USUAL_MIN_BYTES;
  const ofRequests = requests !== undefined && isOn(common?.part('enabled'));
  if (algorithm === null && ofRequests) library.refuse(null, 'zstd is not supported for requests');
  if (algorithm === null) config.note('the zstd compressor');
  if (algorithm === null || (!ofResponses && !ofRequests)) return {};
  return {
    compression: {
      ...settings,
      algorithms: ofResponses ? [algorithm] : undefined,
      offload: (ofResponses && (ownOffload ?? offload)) || undefined,
      requests: ofRequests ? { algorithm, minBytes } : undefined,
      asEnvoy: { ...asEnvoy, requestTypes: ofRequests ? requestTypes : undefined },
    },
  };
}

function decodedSideOf(direction: Part | undefined): spec.DecodedSide | undefined {
  const common = direction?.part('common_config');
  const always = common?.flag('ignore_no_transform_header');
  return isOn(common?.part('enabled')) ? { always } : undefined;
}

export function decompressorOf({ config }: Use): spec.Filter {
  const library = libraryOf(config.need('decompressor_library'));
  const algorithm = DECOMPRESSORS[library.type] ?? library.unsupported();
  library.ignore('window_bits', 'chunk_size', 'disable_ring_buffer_reallocation');
  const ofRequests = config.part('request_direction_config');
  const requests = decodedSideOf(ofRequests);
  const responses = decodedSideOf(config.part('response_direction_config'));
  const advertises = ofRequests?.flag('advertise_accept_encoding') ?? true;
  const advertise = (advertises && responses !== undefined) || undefined;
  const maxRatio = library.number('max_inflate_ratio');
  if (!requests && !responses) return {};
  return { decompression: { algorithm, requests, responses, advertise, maxRatio } };
}

function decodes(config: Part, side: 'request' | 'response'): boolean {
  if (config.type !== 'filters.http.decompressor.Decompressor') return false;
  return decodedSideOf(config.part(`${side}_direction_config`)) !== undefined;
}

/** Whether it is a Lua filter with code that may read a body. The text of a file is not known here. */
function mayReadBody(config: Part): boolean {
  if (config.type !== 'filters.http.lua.Lua') return false;
  const sources = [config.part('default_source_code'), ...config.entries('source_codes').values()];
  const chunks = [{ source: config.text('inline_code') }, ...sources.map(chunkOf)];
  return chunks.some((chunk) => chunk?.file !== undefined || BODY_CALL.test(chunk?.source ?? ''));
}

/** A filter that holds a message sees its body as it came, so it would judge bytes that are still compressed. */
export function checkBodyReaders(configs: readonly Part[]): void {
  const afterRequests = 'is not supported after a decompressor of requests';
  for (const [index, config] of configs.entries()) {
    if (configs.slice(0, index).some((earlier) => decodes(earlier, 'request'))) {
      if (config.has('with_request_body')) config.refuse('with_request_body', afterRequests);
      if (config.type === 'filters.http.buffer.Buffer')
        config.refuse(null, `the buffer filter ${afterRequests}`);
      if (mayReadBody(config)) config.refuse(null, `${BODY_SCRIPT} ${afterRequests}`);
    }
    if (configs.slice(index).some((later) => decodes(later, 'response')) && mayReadBody(config))
      config.refuse(null, `${BODY_SCRIPT} is not supported before a decompressor of responses`);
  }
}
