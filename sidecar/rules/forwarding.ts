// The header fields that tell a server of the client: X-Forwarded-For, X-Original-To and Forwarded.
import { isToken, toFieldValue } from '../http/headers.js';
import type { AddressHeader, Forwarded } from '../model/generated/types.js';
import { FieldError, within } from '../model/resource.js';
import type { AddressRule, RuleContext } from './context.js';
import type { Read } from './keyword.js';
import { compileMatcher } from './patterns/methods.js';
import { toIp, toText, type Sample } from './sample.js';

export function compileAddressHeader({
  header,
  except = [],
  ifNone = false,
}: AddressHeader): AddressRule {
  if (header !== undefined && !isToken(header))
    throw new FieldError(['header'], `"${header}" is not a header name`);
  return {
    name: header?.toLowerCase(),
    ifNone,
    isExcepted: within(['except'], () => compileMatcher('ip', except)),
  };
}

function obfuscated(sample: Sample): string {
  return `_${toText(sample)
    .replace(/^_/, '')
    .replace(/[^\w.-]/g, '_')}`;
}

function quoted(text: string): string {
  return `"${toFieldValue(text).replace(/["\\]/g, '\\$&')}"`;
}

/** A node of RFC 7239, section 6. */
function nodeOf(sample: Sample | undefined, port: Sample | undefined): string {
  const address = typeof sample === 'number' ? undefined : toIp(sample ?? '');
  const literal = address && (address.isV4 ? String(address) : `[${address}]`);
  const name = literal ?? (sample === undefined || sample === '' ? 'unknown' : obfuscated(sample));
  if (port === undefined || port === '') return isToken(name) ? name : quoted(name);
  return quoted(`${name}:${/^\d{1,5}$/.test(toText(port)) ? toText(port) : obfuscated(port)}`);
}

export function compileForwarded(
  spec: Forwarded,
  compile: (text: string) => Read,
): (context: RuleContext) => void {
  const reader = (key: Exclude<keyof Forwarded, 'proto'>): Read | undefined => {
    const text = spec[key];
    return text === undefined ? undefined : within([key], () => compile(text));
  };
  const parameters: ((context: RuleContext) => string)[] = [];
  if (spec.proto)
    parameters.push(({ session }) => (session.socket.tls ? 'proto=https' : 'proto=http'));
  const host = reader('host');
  if (host) parameters.push((context) => `host=${quoted(toText(host(context) ?? ''))}`);
  for (const key of ['by', 'for'] as const) {
    const [name, port] = [reader(key), reader(`${key}Port`)];
    if (name) parameters.push((context) => `${key}=${nodeOf(name(context), port?.(context))}`);
  }
  if (parameters.length === 0) throw new Error('give at least one parameter');
  return (context) => {
    context.request?.headers.add('forwarded', parameters.map((write) => write(context)).join(';'));
    context.vouchFor?.('forwarded');
  };
}
