// Envoy's compressor filter, which offers one encoding of responses.
import type { CompressionAlgorithm, Filter } from '../../model/generated/types.js';
import type { Part } from './part.js';

/** Null for zstd, which Node 20 lacks. A client that offers it also takes another encoding, or none. */
const LIBRARIES: Record<string, CompressionAlgorithm | null | undefined> = {
  'compression.gzip.compressor.Gzip': 'gzip',
  'compression.brotli.compressor.Brotli': 'brotli',
  'compression.zstd.compressor.Zstd': null,
};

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

export function compressorOf(compressor: Part): Filter {
  const extension = compressor.need('compressor_library');
  extension.text('name');
  const library = extension.need('typed_config');
  const algorithm = LIBRARIES[library.type];
  if (algorithm === undefined) return library.unsupported();
  // Its settings only trade time for size.
  library.skip();
  compressor.ignore('choose_first');
  const responses = compressor.part('response_direction_config');
  const common = responses?.part('common_config');
  const types = common?.texts('content_type') ?? [];
  const minBytes = common?.number('min_content_length') ?? USUAL_MIN_BYTES;
  const offload = responses?.flag('remove_accept_encoding_header');
  const enabled = common?.part('enabled')?.flag('default_value') ?? true;
  if (algorithm === null) compressor.note('the zstd compressor');
  if (algorithm === null || !enabled) return {};
  return {
    compression: {
      algorithms: [algorithm],
      types: types.length > 0 ? types : USUAL_TYPES,
      minBytes,
      offload,
    },
  };
}
