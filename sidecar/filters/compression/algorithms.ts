// The content codings: their tokens, their encoders, and what those cost.
import * as zlib from 'node:zlib';

export const TOKENS = {
  gzip: 'gzip',
  deflate: 'deflate',
  raw_deflate: 'deflate',
  brotli: 'br',
  identity: 'identity',
} as const;

export type Algorithm = keyof typeof TOKENS;
export type Coding = Exclude<Algorithm, 'identity'>;
export type Engine = zlib.Deflate | zlib.BrotliCompress;

export interface Tuning {
  readonly level: number;
  readonly memLevel: number;
  readonly windowBits: number;
}

const KIB = 1024;
const DEFLATERS = {
  gzip: zlib.createDeflateRaw,
  deflate: zlib.createDeflate,
  raw_deflate: zlib.createDeflateRaw,
};

/** Each write to it comes out whole. That of gzip needs a GzipFrame. */
export function createEngine(coding: Coding, { level, memLevel, windowBits }: Tuning): Engine {
  const { constants } = zlib;
  if (coding === 'brotli')
    return zlib.createBrotliCompress({
      flush: constants.BROTLI_OPERATION_FLUSH,
      params: {
        [constants.BROTLI_PARAM_QUALITY]: level,
        [constants.BROTLI_PARAM_LGWIN]: Math.max(windowBits, constants.BROTLI_MIN_WINDOW_BITS),
      },
    });
  // zlib has no window of 8 bits.
  const options = { level, memLevel, windowBits: Math.max(windowBits, 9) };
  return DEFLATERS[coding]({ ...options, flush: constants.Z_SYNC_FLUSH });
}

/** zlib's own formula, and a round figure for brotli, which has none. Both include the output buffer. */
export function memoryOf(coding: Coding, { level, memLevel, windowBits }: Tuning): number {
  if (coding === 'brotli') return (level < 5 ? 1024 : 2048) * KIB;
  return 2 ** (windowBits + 2) + 2 ** (memLevel + 9) + 24 * KIB;
}
