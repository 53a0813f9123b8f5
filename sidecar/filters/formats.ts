// The languages of format that dialects bring.
import type { Exchange } from '../stream/exchange.js';

/** It throws for a bad format. An operator that has no value gives no text. */
export type FormatCompiler = (format: string) => (stream: Exchange) => string;

/** By the name of the dialect. */
export const DIALECT_FORMATS = new Map<string, FormatCompiler>();

export function compileDialectFormat(dialect: string, format: string): ReturnType<FormatCompiler> {
  const compile = DIALECT_FORMATS.get(dialect);
  if (compile === undefined) throw new Error(`this build does not read the formats of ${dialect}`);
  return compile(format);
}
