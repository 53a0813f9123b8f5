// The header fields that tell a server of the client: X-Forwarded-For, X-Original-To and Forwarded.
import { isToken, toFieldValue, type Headers } from '../http/headers.js';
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

const OBFUSCATED = /^[\w.-]+$/;
const HOST = /^(\[[\da-f:.]+]|[\w.~%!$&'()*+,;=-]*)(:\d*)?$/i;

/** HAProxy leaves out what is not valid, and quotes every node that could have had a port. */
function haproxyNodeOf(
  sample: Sample | undefined,
  port: Sample | undefined,
  hasPort: boolean,
): string {
  const text = toText(sample ?? '');
  const isValid = toIp(sample ?? '') !== undefined || OBFUSCATED.test(text);
  const name = nodeOf(isValid ? sample : undefined, undefined);
  if (!hasPort) return name;
  const bare = name.replaceAll('"', '');
  const portText = toText(port ?? '');
  if (!OBFUSCATED.test(portText)) return quoted(bare);
  const isNumber = /^\d+$/.test(portText) && Number(portText) <= 65_535;
  return quoted(`${bare}:${isNumber ? portText : obfuscated(portText)}`);
}

/** False if there is no such field. */
function extendLast({ fields }: Headers, name: string, element: string): boolean {
  for (let at = fields.length - 2; at >= 0; at -= 2) {
    if (fields[at] !== name) continue;
    fields[at + 1] += `,${element}`;
    return true;
  }
  return false;
}

const isAsHaproxy = ({ listener }: RuleContext): boolean =>
  listener.settings.asHaproxy !== undefined;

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
  if (host) {
    parameters.push((context) => {
      const text = toText(host(context) ?? '');
      return `host=${quoted(isAsHaproxy(context) && !HOST.test(text) ? '' : text)}`;
    });
  }
  for (const key of ['by', 'for'] as const) {
    const [name, port] = [reader(key), reader(`${key}Port`)];
    if (name === undefined) continue;
    parameters.push((context) => {
      const write = isAsHaproxy(context) ? haproxyNodeOf : nodeOf;
      return `${key}=${write(name(context), port?.(context), port !== undefined)}`;
    });
  }
  if (parameters.length === 0) throw new Error('give at least one parameter');
  return (context) => {
    if (context.request === null) return;
    const { headers } = context.request;
    const element = parameters.map((write) => write(context)).join(';');
    const isJoined = isAsHaproxy(context) && extendLast(headers, 'forwarded', element);
    if (!isJoined) headers.add('forwarded', element);
    context.vouchFor?.('forwarded');
  };
}
