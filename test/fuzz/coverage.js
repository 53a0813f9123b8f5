// Turns V8's record of a run into the share of each parser's compiled lines that were run.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ADDED_PARSERS } from './extensions.js';

const PARSERS = {
  'HTTP/1': /http\/h1\/(head-|body-reader|framing)/,
  'HTTP/2 and HPACK': /http\/h2\/(frame-reader|hpack-decoder|huffman)/,
  'HTTP/3 and QPACK': /http\/h3\/(frame-reader|control|qpack)/,
  PROXY: /proxy-protocol/,
  'TLS hello': /tls\/hello/,
  Peers: /peers\/(wire|definition|update|dictionary|merge)/,
  ...ADDED_PARSERS,
  'haproxy.cfg: syntax': /config\/haproxy\/(lines|predicates|values|translate)/,
  'haproxy.cfg: all keywords': /config\/haproxy\//,
  'Rules: syntax': /rules\/(syntax|expression|format|conditions)\.js/,
  'Rules: all keywords': /sidecar\/rules\//,
  Protobuf: /model\/(wire|ads-response)/,
};

/** Each line with a statement, and the module that it is from: a joined file names each in a comment. */
function* linesOf({ url, functions }) {
  const source = readFileSync(new URL(url), 'utf8');
  const ran = new Uint8Array(source.length);
  // An inner range follows the one around it.
  for (const { startOffset, endOffset, count } of functions.flatMap(({ ranges }) => ranges))
    ran.fill(Math.min(count, 1), startOffset, endOffset);
  let module = url;
  for (const { 0: text, index } of source.matchAll(/\S.*/g)) {
    if (text.startsWith('// dist/')) module = text;
    else if (/^\w.*;$/.test(text)) yield { module, text, ran: ran[index] === 1 };
  }
}

export function printCoverage(folder) {
  const lines = readdirSync(folder)
    .flatMap((name) => JSON.parse(readFileSync(join(folder, name), 'utf8')).result)
    .filter(({ url }) => url.startsWith(new URL('../../dist/', import.meta.url).href))
    .flatMap((script) => [...linesOf(script)]);
  for (const [name, pattern] of Object.entries(PARSERS)) {
    const own = lines.filter(({ module }) => pattern.test(module));
    console.log(`${name}: ${own.filter(({ ran }) => ran).length} of ${own.length} lines`);
  }
}
