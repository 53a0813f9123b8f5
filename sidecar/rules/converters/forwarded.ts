// Converters that read and build the Forwarded header field of RFC 7239.
import { Ip } from '../../net/ip.js';
import type { Site } from '../context.js';
import type { Converter } from '../keyword.js';
import { toText, type Sample } from '../sample.js';
import { onText } from './inputs.js';

const OBFUSCATED = /^_[\w.-]+$/;

interface Node {
  readonly name: Ip | string;
  readonly port: number | string | undefined;
}

function parseNodeName(text: string): Ip | string | undefined {
  if (text.toLowerCase() === 'unknown') return 'unknown';
  if (OBFUSCATED.test(text)) return text;
  const bracketed = text.startsWith('[');
  const address = Ip.parse(bracketed ? text.slice(1, -1) : text);
  return address?.isV4 === !bracketed ? address : undefined;
}

function parseNode(text: string): Node | undefined {
  const found = /^(\[[^\]]*]|[^:[]+)(?::(?:(\d{1,5})|(_[\w.-]+)))?$/.exec(text);
  if (found === null) return undefined;
  const name = parseNodeName(found[1]);
  const port = found[2] === undefined ? found[3] : Number(found[2]);
  return name === undefined || Number(port) > 65_535 ? undefined : { name, port };
}

function isHost(text: string): boolean {
  const found = /^(?:\[([^\]]*)]|[\w.~!$&'()*+,;=%-]+)(?::\d*)?$/.exec(text);
  return found !== null && (found[1] === undefined || Ip.parse(found[1])?.isV4 === false);
}

const isNode = (text: string): boolean => parseNode(text) !== undefined;

/** Other parameters are extensions, which may hold anything. */
const FIELDS: ReadonlyMap<string, (value: string) => boolean> = new Map([
  ['for', isNode],
  ['by', isNode],
  ['host', isHost],
  ['proto', (value: string) => /^https?$/i.test(value)],
]);

const TOKEN = "[\\w!#$%&'*+.^`|~-]+";
const QUOTED = String.raw`"((?:[\t !#-[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*)"`;
const PAIR = String.raw`(?:(${TOKEN})=(?:(${TOKEN})|${QUOTED}))?(;|[ \t]*,[ \t]*|$)`;

/** The parameters of the last element, which the nearest proxy wrote, if all elements are sound. */
function headerParser({ asHaproxy }: Site): (text: string) => Map<string, string> | undefined {
  const pair = new RegExp(PAIR, 'y');
  return (text) => {
    if (asHaproxy && text.endsWith(';')) return undefined;
    let last: Map<string, string> | undefined;
    let element = new Map<string, string>();
    for (pair.lastIndex = 0; pair.lastIndex < text.length;) {
      const found = pair.exec(text);
      if (found === null) return undefined;
      if (found[1] !== undefined) {
        // HAProxy knows no extensions, and no name in capitals.
        if (asHaproxy && !FIELDS.has(found[1])) return undefined;
        const name = found[1].toLowerCase();
        const value = found[2] ?? found[3].replace(/\\(.)/gs, '$1');
        if (element.has(name) || FIELDS.get(name)?.(value) === false) return undefined;
        last = element.set(name, value);
      }
      if (found[4] !== ';' && element.size > 0) element = new Map();
    }
    return last;
  };
}

function obfuscate(sample: Sample): string | undefined {
  const identifier = `_${toText(sample)}`;
  return OBFUSCATED.test(identifier) ? identifier : undefined;
}

export const forwardedConverters: Converter[] = [
  onText('rfc7239_is_valid', '', 'bool', 'It is a sound value for Forwarded.', (_, site) => {
    const parse = headerParser(site);
    return (text) => parse(text) !== undefined;
  }),
  onText(
    'rfc7239_field',
    'field',
    'str',
    'The for, by, host or proto of the last element of a sound Forwarded value.',
    ([field], site) => {
      if (!FIELDS.has(field)) throw new Error('the field is for, by, host or proto');
      const parse = headerParser(site);
      return (text) => {
        const value = parse(text)?.get(field);
        return field === 'proto' ? value?.toLowerCase() : value;
      };
    },
  ),
  onText(
    'rfc7239_n2nn',
    '',
    'any',
    'The name of a Forwarded node: an address, "unknown" or an identifier.',
    () => (text) => parseNode(text)?.name,
  ),
  onText(
    'rfc7239_n2np',
    '',
    'any',
    'The port of a Forwarded node: a number or an identifier.',
    () => (text) => parseNode(text)?.port,
  ),
  {
    names: ['rfc7239_nn'],
    args: '',
    type: 'str',
    summary: 'An address or text as the name of a Forwarded node. Empty text is "unknown".',
    compile: () => (sample) => {
      if (sample instanceof Ip) return sample.isV4 ? toText(sample) : `[${toText(sample)}]`;
      return toText(sample) === '' ? 'unknown' : obfuscate(sample);
    },
  },
  {
    names: ['rfc7239_np'],
    args: '',
    type: 'str',
    summary: 'A number or text as the port of a Forwarded node.',
    compile: () => (sample) => {
      if (typeof sample !== 'number' && typeof sample !== 'bigint') return obfuscate(sample);
      return sample >= 0 && sample <= 65_535 ? String(sample) : undefined;
    },
  },
];
