// Makes a listener, a connection's ends and a request of what the user has asked.
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { didYouMean } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
import { Framing } from '../../http/h1/framing.js';
import { HeadParser } from '../../http/h1/head-parser.js';
import type { RequestHead } from '../../http/message.js';
import { ipEndpoint, parseAddress, type Endpoint } from '../../net/address.js';
import type { BindSettings } from '../../runtime/compile/binds.js';
import type { Engine } from '../../runtime/engine.js';
import {
  MAX_HOPS,
  type Ends,
  type Greeting,
  type Listener,
  type ListenerSettings,
} from '../../stream/listener.js';
import type { Question } from './report.js';

const HTTP = 'http/1.1';

export interface Arrival {
  readonly listener: Listener;
  readonly bind: BindSettings;
  readonly source: Endpoint;
  readonly destination: Endpoint;
  readonly secure: boolean;
  readonly host: string;
  /** The listeners whose chains have handed it on. */
  readonly via: readonly string[];
}

/** The target stays as it was typed, since rules see paths that are not normalised. */
function splitUrl(url: string): { scheme: string; authority: string; target: string } {
  const [, scheme, authority, rest] =
    /^(?:(https?|tcp):\/\/)?([^/?#\s]+)([^#\s]*)(?:#.*)?$/i.exec(url) ?? [];
  if (
    authority === undefined ||
    !URL.canParse(`http://${authority}`) ||
    (rest.startsWith('//') && authority.endsWith(':'))
  )
    throw new Error(`"${url}" is not a URL like http://app:8080/path`);
  return {
    scheme: scheme?.toLowerCase() ?? 'http',
    authority,
    target: rest.startsWith('/') ? rest : `/${rest}`,
  };
}

function sourceOf(text = '127.0.0.1'): Endpoint {
  const address =
    isIP(text) === 0
      ? parseAddress(text.includes(':') ? text : `${text}:1`)
      : ipEndpoint(text, 49_152);
  if (address.family !== 'ipv4' && address.family !== 'ipv6')
    throw new Error(`the source "${text}" is not an IP address`);
  return address as Endpoint;
}

/** A bind, and the address at which it listens. */
interface Door {
  readonly listener: Listener;
  readonly bind: BindSettings;
  readonly at: BindSettings['address'];
}

function doorsOf({ listeners }: Engine): Door[] {
  return [...listeners.serving.values()].flatMap(({ listener, version }) =>
    version.binds.map((bind) => ({
      listener,
      bind,
      at: listeners.ports.of([bind])[0]?.local ?? bind.address,
    })),
  );
}

function takesRedirected({ bind }: Door): boolean {
  return bind.originalDestination !== null;
}

/** As the application would find it. */
async function addressOf(host: string): Promise<string> {
  try {
    return (await lookup(host)).address;
  } catch (error) {
    const advice = `put an address in the URL, and the name in the header "host: ${host}"`;
    throw new Error(`${host} cannot be looked up; ${advice}`, { cause: error });
  }
}

/** A firewall sends what is for this machine to the inbound listener, and the rest to the outbound one. */
function redirectedDoor(doors: readonly Door[], address: string): Door {
  const own = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  const direction = own.some((one) => one.address === address) ? 'inbound' : 'outbound';
  return doors.find(({ listener }) => listener.settings.direction === direction) ?? doors[0];
}

/** Where a connection to this host and port comes in, and the destination that it then has. */
async function entryOf(
  engine: Engine,
  wanted: string | undefined,
  host: string,
  port: number,
  isPortGiven: boolean,
): Promise<{ door: Door; destination: Endpoint }> {
  const names = [...engine.listeners.serving.keys()];
  const named = wanted || (names.length === 1 ? names[0] : undefined);
  if (named !== undefined && !names.includes(named))
    throw new Error(`there is no listener "${named}"${didYouMean(named, names)}`);
  const doors = doorsOf(engine).filter(
    ({ listener }) => (named ?? listener.name) === listener.name,
  );
  const onPort = doors.filter(({ at }) => at.port === port);
  if (named === undefined && onPort.length === 0 && doors.some(takesRedirected)) {
    const address = await addressOf(host);
    const door = redirectedDoor(doors.filter(takesRedirected), address);
    return { door, destination: ipEndpoint(address, port) };
  }
  const door =
    onPort.find(({ at }) => at.host === host) ??
    onPort[0] ??
    (named === undefined ? undefined : doors[0]);
  if (door === undefined)
    throw new Error(`no listener has port ${port}; name one of: ${names.slice(0, 20).join(', ')}`);
  const bound =
    isIP(door.at.host) !== 0 && !['0.0.0.0', '::'].includes(door.at.host)
      ? door.at.host
      : '127.0.0.1';
  const destination = ipEndpoint(
    isIP(host) === 0 ? bound : host,
    isPortGiven || takesRedirected(door) ? port : door.at.port,
  );
  return { door, destination };
}

type Way = Pick<Arrival, 'listener' | 'bind' | 'via'>;

function follow(
  { listeners }: Engine,
  door: Door,
  ends: Ends,
  greet: (listener: Listener) => Greeting,
): Way {
  const via: string[] = [];
  let { listener, bind } = door;
  while (via.length < MAX_HOPS) {
    const next = listeners.serving.get(
      listener.settings.chains?.choose(ends, greet(listener)) ?? '',
    );
    const entrance = next?.version.binds.find(({ internal }) => internal);
    if (next === undefined || entrance === undefined) break;
    via.push(listener.name);
    [listener, bind] = [next.listener, entrance];
  }
  return { listener, bind, via };
}

/** A mesh may tell its members from other clients of TLS by protocols of its own. Those for HTTP/1.1 go first. */
function asMember(greeting: Greeting, { settings }: Listener): Greeting {
  const named = settings.chains?.tlsProtocols ?? [];
  return { ...greeting, protocols: [...named.filter((one) => one.endsWith(HTTP)), ...named] };
}

function followWithCertificate(engine: Engine, door: Door, ends: Ends, greeting: Greeting): Way {
  const usual = follow(engine, door, ends, () => greeting);
  if (usual.bind.tls?.asksForCertificates) return usual;
  const members = follow(engine, door, ends, (listener) => asMember(greeting, listener));
  if (members.bind.tls?.asksForCertificates) return members;
  throw new Error(
    `listener "${usual.listener.name}" asks for no client certificate, so it sees no identity`,
  );
}

export async function arrivalOf(engine: Engine, question: Question): Promise<Arrival> {
  const { scheme, authority } = splitUrl(question.url);
  const { hostname, port: given } = new URL(`tcp://${authority}`);
  const host = hostname.replace(/^\[|]$/g, '');
  const port = Number(given || (scheme === 'https' ? 443 : 80));
  const { door, destination } = await entryOf(engine, question.listener, host, port, given !== '');
  const source = sourceOf(question.source || undefined);
  const tls = scheme === 'https' || Boolean(question.identity);
  const greeting = { tls, serverName: tls ? host.toLowerCase() : '', protocols: [HTTP] };
  const ends = { source, destination };
  const { listener, bind, via } = question.identity
    ? followWithCertificate(engine, door, ends, greeting)
    : follow(engine, door, ends, () => greeting);
  const secure = bind.tls !== null && (tls || !bind.tls.allowsPlaintext);
  return { listener, bind, source, destination, secure, host, via };
}

export function headOf({ url, method, headers = [] }: Question): Buffer {
  const { authority, target } = splitUrl(url);
  const fields = headers.some((line) => /^host:/i.test(line))
    ? headers
    : [`host: ${authority}`, ...headers];
  const lines = [`${method || 'GET'} ${target} HTTP/1.1`, ...fields];
  if (lines.some((line) => line === '' || /[\r\n]/.test(line)))
    throw new Error('a header is one line, as in "name: value"');
  return Buffer.from(`${lines.join('\r\n')}\r\n\r\n`);
}

/** It goes through the parser that a client's request would. */
export function requestOf(bytes: Buffer, settings: ListenerSettings): RequestHead {
  try {
    const request = new HeadParser().request(bytes, 0, bytes.length, settings) as RequestHead;
    new Framing().readRequest(request, settings.lenient !== true);
    return request;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    throw new Error(`this request would get ${error.status} before any rule: ${error.detail}`, {
      cause: error,
    });
  }
}
