// Envoy's compressor filter, which offers one encoding of responses.
import type { Compression, CompressionAlgorithm, Filter } from '../../model/generated/types.js';
import type { Part } from './part.js';

/** Null for zstd, which Node 20 lacks. A client that offers it also takes another encoding, or none. */
const LIBRARIES: Record<string, CompressionAlgorithm | null | undefined> = {
  'compression.gzip.compressor.Gzip': 'gzip',
  'compression.brotli.compressor.Brotli': 'brotli',
  'compression.zstd.compressor.Zstd': null,
};

const OLDER_FIELDS = [
  'content_length',
  'content_type',
  'disable_on_etag_header',
  'remove_accept_encoding_header',
  'runtime_enabled',
];

const USUAL_MIN_BYTES = 30;
const USUAL_TYPES = [
  'application/javascript',
  'application/json',
  'application/xhtml+xml',
  'image/svg+xml',
  'text/css',
  'text/html',
  'text/plain',
  'text/xml',
];

/** The older form has the settings for responses in the filter itself. They do not count beside the newer. */
function responseSettingsOf(compressor: Part): Compression & { enabled: boolean } {
  const responses = compressor.part('response_direction_config');
  if (responses !== undefined) compressor.ignore(...OLDER_FIELDS);
  const owner = responses ?? compressor;
  const common = responses ? responses.part('common_config') : compressor;
  const types = common?.texts('content_type') ?? [];
  return {
    enabled: isOn(common?.part(responses ? 'enabled' : 'runtime_enabled')),
    types: types.length > 0 ? types : USUAL_TYPES,
    minBytes:
      common?.number(responses ? 'min_content_length' : 'content_length') ?? USUAL_MIN_BYTES,
    offload: owner.flag('remove_accept_encoding_header'),
    skipTagged: owner.flag('disable_on_etag_header'),
  };
}

function isOn(flag: Part | undefined): boolean {
  return flag?.flag('default_value') ?? true;
}

function checkRequestsAreLeft(requests: Part | undefined): void {
  if (requests === undefined) return;
  if (isOn(requests.part('common_config')?.part('enabled')))
    requests.refuse(null, 'is supported only where it is not enabled');
  requests.skip();
}

export function compressorOf(compressor: Part): Filter {
  const extension = compressor.need('compressor_library');
  extension.text('name');
  const library = extension.need('typed_config');
  const algorithm = LIBRARIES[library.type];
  if (algorithm === undefined) return library.unsupported();
  // Its settings only trade time for size.
  library.skip();
  compressor.ignore('choose_first');
  checkRequestsAreLeft(compressor.part('request_direction_config'));
  const { enabled, ...settings } = responseSettingsOf(compressor);
  if (algorithm === null) compressor.note('the zstd compressor');
  if (algorithm === null || !enabled) return {};
  return { compression: { algorithms: [algorithm], ...settings } };
}
