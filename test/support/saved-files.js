// The ways in which editors and shells save a file.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadChecked } from '#sidecar/config/file-source.js';
import { scratchFolder } from './files.js';

export const utf16 = (text) => Buffer.from(text, 'utf16le');
export const WAYS = {
  'a byte-order mark': (text) => `\ufeff${text}`,
  CRLF: (text) => text.replace(/\r?\n/g, '\r\n'),
  'no last newline': (text) => text.trimEnd(),
  "PowerShell's UTF-16": (text) => utf16(`\ufeff${text.replace(/\r?\n/g, '\r\n')}`),
  'big-endian UTF-16': (text) => utf16(`\ufeff${text}`).swap16(),
  'UTF-16 with no mark': utf16,
};

/** Loads the first of the files. */
export async function load(t, files, save = (text) => text) {
  const folder = scratchFolder(t);
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), save(text));
  const { resources, problems } = await loadChecked([join(folder, Object.keys(files)[0])], 'base');
  const result = { specs: resources.map(({ spec }) => spec), problems };
  return JSON.parse(JSON.stringify(result).replaceAll(`${folder}/`, ''));
}
