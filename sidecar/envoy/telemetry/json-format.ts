// Compiles the template of a JSON log, whose strings are Envoy's formats.
import { isUtf8 } from 'node:buffer';
import { toByteString } from '../../net/latin1.js';
import type { Exchange } from '../../stream/exchange.js';
import { compileValue, textOf } from './format.js';

/** Gives JSON, or undefined for what is left out. */
type Write = (stream: Exchange) => string | undefined;

const PLAIN = /^[ !#-[\]-~]*$/;

/** Bytes that are not UTF-8 are read as Latin-1, so that the line stays valid. */
function quote(bytes: string): string {
  if (PLAIN.test(bytes)) return `"${bytes}"`;
  const quoted = JSON.stringify(bytes);
  return isUtf8(Buffer.from(bytes, 'latin1')) ? quoted : toByteString(quoted);
}

function compileString(format: string, omitsEmpty: boolean): Write {
  const read = compileValue(format, omitsEmpty ? '' : '-');
  return (stream) => {
    const value = read(stream);
    if (value === undefined) return omitsEmpty ? undefined : 'null';
    return typeof value === 'string' ? quote(value) : textOf(value);
  };
}

function compileMembers(template: object, omitsEmpty: boolean): Write {
  const isList = Array.isArray(template);
  const entries = Object.entries(template);
  if (!isList) entries.sort(([a], [b]) => (a < b ? -1 : 1));
  const members = entries.map(([key, value]) => ({
    label: isList ? '' : `${quote(toByteString(key))}:`,
    write: compileNode(value, omitsEmpty),
  }));
  return (stream) => {
    let text = '';
    for (const { label, write } of members) {
      const json = write(stream);
      if (json !== undefined) text += text === '' ? label + json : `,${label}${json}`;
    }
    if (isList) return `[${text}]`;
    return text === '' && omitsEmpty ? undefined : `{${text}}`;
  };
}

function compileNode(template: unknown, omitsEmpty: boolean): Write {
  if (typeof template === 'string') return compileString(template, omitsEmpty);
  if (typeof template === 'object' && template !== null)
    return compileMembers(template, omitsEmpty);
  const json = JSON.stringify(template);
  return () => json;
}

/** Its lines end with a newline. */
export function compileJsonFormat(json: string, omitsEmpty: boolean): (stream: Exchange) => string {
  const template: unknown = JSON.parse(json);
  if (typeof template !== 'object' || template === null || Array.isArray(template))
    throw new Error('must be a JSON object');
  const write = compileMembers(template, omitsEmpty);
  return (stream) => `${write(stream) ?? '{}'}\n`;
}
