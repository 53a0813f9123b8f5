// Chooses the listener that a connection is handed to.
import type { Chain, Uninspected } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Endpoint } from '../../net/address.js';
import { canonicalHost } from '../../net/host-name.js';
import { Ip } from '../../net/ip.js';
import { parseHello } from '../../net/tls/hello.js';
import type { Ends, Greeting } from '../../stream/listener.js';

type Range = readonly [bits: number, mask: Ip, key: number | string];
type Compiled = Chain & { readonly destinations?: Range[]; readonly sources?: Range[] };

type PortRange = readonly [first: number, last: number];

/** How exactly a chain matches: undefined if it leaves the field out, and -1 if it does not match. */
type Score = (chain: Compiled) => number | undefined;

const HANDSHAKE_RECORD = 0x16;
const LONGEST_REQUEST_LINE = 8192;
const PLAIN: Greeting = { tls: false, serverName: '', protocols: [] };

function compileRanges(
  texts: readonly string[] | undefined,
  field: readonly (string | number)[],
): Range[] | undefined {
  return texts?.map((text, index) => {
    const [host, length, ...more] = text.split('/');
    const address = Ip.parse(host);
    const size = address?.bytes.length ?? 0;
    const bits = length === undefined ? 8 * size : /^\d+$/.test(length) ? Number(length) : NaN;
    if (address === undefined || more.length > 0 || !(bits <= 8 * size))
      throw new FieldError([...field, index], `"${text}" is not a range like 10.0.0.0/8`);
    const mask = Ip.mask(bits, size);
    return [bits, mask, address.keyUnder(mask)];
  });
}

function compilePorts(texts: readonly string[] = [], key: keyof Uninspected): PortRange[] {
  return texts.map((text, index) => {
    const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(text) ?? [];
    if (!(Number(first) <= Number(last) && Number(last) <= 65_535))
      throw new FieldError(['uninspected', key, index], `"${text}" is not like 3306 or 9000-9099`);
    return [Number(first), Number(last)];
  });
}

function hasPort(ranges: readonly PortRange[], port: number): boolean {
  return ranges.some(([first, last]) => first <= port && port <= last);
}

function asksGreeting({ serverNames, tls, protocols, otherTransport }: Chain): boolean {
  return (serverNames ?? tls ?? protocols ?? otherTransport) !== undefined;
}

function inRanges(ranges: Range[] | undefined, address: Ip | undefined): number | undefined {
  const holds = ([, mask, key]: Range): boolean =>
    address?.isV4 === mask.isV4 && address.keyUnder(mask) === key;
  return ranges?.reduce((best, range) => (holds(range) ? Math.max(best, range[0]) : best), -1);
}

function among<T>(list: readonly T[] | undefined, value: T): number | undefined {
  return list && (list.includes(value) ? 0 : -1);
}

function byName(names: readonly string[] | undefined, name: string): number | undefined {
  const score = (one: string): number =>
    one === name ? Infinity : one.startsWith('*.') && name.endsWith(one.slice(1)) ? one.length : -1;
  return names?.reduce((best, one) => Math.max(best, score(canonicalHost(one))), -1);
}

function narrow(chains: readonly Compiled[], score: Score): readonly Compiled[] {
  const scores = chains.map(score);
  const best = scores.reduce((most: number, one) => Math.max(most, one ?? -1), -1);
  return chains.filter((_, index) => scores[index] === (best < 0 ? undefined : best));
}

function ipOf({ family, host }: Endpoint): Ip | undefined {
  return family === 'unix' ? undefined : new Ip(host);
}

/** Null while more bytes could change it. */
function greetingOf(bytes: Buffer, wantsProtocols: boolean): Greeting | null {
  if (bytes.length === 0) return null;
  if (bytes[0] === HANDSHAKE_RECORD) {
    const hello = parseHello(Buffer.from(bytes));
    if (typeof hello === 'string') return hello === 'incomplete' ? null : PLAIN;
    return { tls: true, serverName: hello.serverName?.toLowerCase() ?? '', protocols: hello.alpn };
  }
  const text = wantsProtocols ? bytes.toString('latin1', 0, LONGEST_REQUEST_LINE) : '';
  const version = /^[A-Z-]+ \S+ HTTP\/(1\.[01]|2\.0)\r?\n/.exec(text)?.[1];
  if (version !== undefined)
    return { ...PLAIN, protocols: [version === '2.0' ? 'h2c' : `http/${version}`] };
  return text.length < LONGEST_REQUEST_LINE && /^[A-Z-]+( [!-~]*( [HTP/\d.]*\r?)?)?$/.test(text)
    ? null
    : PLAIN;
}

export class Chains {
  private readonly chains: readonly Compiled[];
  /** Those that name a port, by each; a mesh may have thousands. */
  private readonly byPort = new Map<number, Compiled[]>();
  private readonly anyPort: readonly Compiled[];
  private readonly blindToTls: readonly PortRange[];
  private readonly blindToHttp: readonly PortRange[];

  constructor(
    chains: readonly Chain[],
    private readonly fallback: string | undefined,
    uninspected: Uninspected = {},
  ) {
    this.blindToTls = compilePorts(uninspected.tls, 'tls');
    this.blindToHttp = compilePorts(uninspected.http, 'http');
    this.chains = chains.map((chain, index) => ({
      ...chain,
      destinations: compileRanges(chain.destinationRanges, ['chains', index, 'destinationRanges']),
      sources: compileRanges(chain.sourceRanges, ['chains', index, 'sourceRanges']),
    }));
    this.anyPort = this.chains.filter(({ destinationPorts }) => destinationPorts === undefined);
    for (const chain of this.chains)
      for (const port of chain.destinationPorts ?? [])
        this.byPort.set(port, [...(this.byPort.get(port) ?? []), chain]);
  }

  /** Those that its chains for TLS name. */
  get tlsProtocols(): string[] {
    return [...new Set(this.chains.flatMap(({ tls, protocols = [] }) => (tls ? protocols : [])))];
  }

  /** All that the bytes given to `choose` say, for the chains of a later version; null if they say nothing yet. */
  greetingOf(bytes: Buffer | null): Greeting | null {
    return bytes === null ? PLAIN : greetingOf(bytes, true);
  }

  /** `bytes` are the client's first, and null once it has been silent too long. Null asks for more; undefined is none. */
  choose(
    { source, destination }: Ends,
    bytes: Buffer | Greeting | null,
  ): string | null | undefined {
    const [from, to] = [ipOf(source), ipOf(destination)];
    let chains = narrow(this.byPort.get(destination.port) ?? this.anyPort, ({ destinations }) =>
      inRanges(destinations, to),
    );
    if (chains.some(asksGreeting)) {
      const greeting = this.inspect(bytes ?? PLAIN, destination.port, chains);
      if (greeting === null) return null;
      const offered = greeting.protocols;
      const name = canonicalHost(greeting.serverName);
      chains = narrow(chains, ({ serverNames }) => byName(serverNames, name));
      chains = chains.filter(({ otherTransport }) => !otherTransport);
      chains = narrow(chains, ({ tls }) => (tls === undefined ? tls : among([tls], greeting.tls)));
      chains = narrow(
        chains,
        ({ protocols }) =>
          protocols && offered.toReversed().findLastIndex((one) => protocols.includes(one)),
      );
    }
    const local =
      from === undefined || source.host === destination.host || /^(127\.|::1$)/.test(source.host);
    chains = narrow(chains, ({ localSource }) =>
      localSource === undefined ? localSource : among([localSource], local),
    );
    chains = narrow(chains, ({ sources }) => inRanges(sources, from));
    chains = narrow(chains, ({ sourcePorts }) => among(sourcePorts, source.port));
    return chains[0]?.listener ?? this.fallback;
  }

  /** As much of the greeting as is looked for at that port. Null while more bytes could change it. */
  private inspect(
    given: Buffer | Greeting,
    port: number,
    chains: readonly Compiled[],
  ): Greeting | null {
    const seesTls = !hasPort(this.blindToTls, port);
    const seesHttp = !hasPort(this.blindToHttp, port) && chains.some(({ protocols }) => protocols);
    if (!seesTls && !seesHttp) return PLAIN;
    const greeting = Buffer.isBuffer(given) ? greetingOf(given, seesHttp) : given;
    if (greeting === null) return null;
    return (greeting.tls ? seesTls : seesHttp) ? greeting : PLAIN;
  }
}
