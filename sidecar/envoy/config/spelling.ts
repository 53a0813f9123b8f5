// How the names of header fields are spelled over HTTP/1.
import type { HeaderSpelling } from '../../model/generated/types.js';
import type { Part } from './part.js';

const PRESERVE_CASE = 'http.header_formatters.preserve_case.PreserveCaseFormatterConfig';

/** Of Http1ProtocolOptions. */
export function spellingOf(options: Part | undefined): HeaderSpelling | undefined {
  const format = options?.part('header_key_format');
  if (format === undefined) return undefined;
  if (format.part('proper_case_words') !== undefined) return 'capitals';
  const formatter = format.part('stateful_formatter') ?? format.unsupported();
  formatter.text('name');
  const config = formatter.need('typed_config');
  if (config.type !== PRESERVE_CASE) config.unsupported();
  return 'as_received';
}
