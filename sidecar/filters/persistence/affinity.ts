// Keeps a client with its server by giving it the server's address, in the encodings that Envoy reads too.
import protobuf from 'protobufjs/minimal.js';
import { Failure } from '../../http/failure.js';
import { isToken, type Headers } from '../../http/headers.js';
import type { Affinity, HashCookie } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Cluster } from '../../upstream/cluster.js';
import { cookieOf, setCookie } from '../cookies.js';
import { editableName, fieldValue } from '../header-edits.js';
import type { FilterKind } from '../kind.js';
import { directoryOf, type Directory } from './directory.js';

/** The tags of the fields of a cookie's message. */
const ADDRESS_TAG = 0x0a;
const EXPIRY_TAG = 0x10;

/** `now` is in seconds since 1970. */
interface Carrier {
  read(headers: Headers, now: number): string | undefined;
  write(headers: Headers, address: string, now: number): void;
}

const directories = new WeakMap<Cluster, Directory>();

function directoryFor(cluster: Cluster): Directory {
  const known = directories.get(cluster);
  // An update of the cluster lets go of its watchers.
  if (known !== undefined && cluster.watchers.includes(known)) return known;
  const directory = directoryOf(cluster, (server) => server.address);
  directories.set(cluster, directory);
  return directory;
}

function headerCarrier(name: string): Carrier {
  return {
    read(headers) {
      const value = headers.get(name);
      return value && Buffer.from(value, 'base64').toString();
    },
    write: (headers, address) => headers.set(name, Buffer.from(address).toString('base64')),
  };
}

/** An older cookie has the bare address. */
function addressIn(bytes: Buffer, now: number): string | undefined {
  if (bytes[0] !== ADDRESS_TAG) return bytes.toString();
  try {
    const reader = protobuf.Reader.create(bytes.subarray(1));
    const address = reader.string();
    const expires = reader.pos < reader.len && reader.uint32() === EXPIRY_TAG;
    return expires && Number(reader.uint64().toString()) < now ? undefined : address;
  } catch {
    return undefined;
  }
}

function cookieCarrier({ name = '', lifetime = 0, attributes = [] }: HashCookie): Carrier {
  if (!isToken(name)) throw new FieldError(['cookie', 'name'], `"${name}" is not a cookie's name`);
  const more = attributes.map((text, index) => fieldValue(['cookie', 'attributes', index], text));
  return {
    read(headers, now) {
      const value = cookieOf(headers, name);
      return value && addressIn(Buffer.from(value, 'base64'), now);
    },
    write(headers, address, now) {
      const writer = protobuf.Writer.create().uint32(ADDRESS_TAG).string(address);
      if (lifetime > 0) writer.uint32(EXPIRY_TAG).uint64(Math.round(now + lifetime / 1000));
      const value = Buffer.from(writer.finish()).toString('base64');
      headers.add('set-cookie', setCookie(name, value, lifetime, more));
    },
  };
}

function secondsOf({ clock }: Stream): number {
  return (clock.epoch + clock.now) / 1000;
}

function hooksOf(carrier: Carrier, strict: boolean): FilterHooks {
  let asked: string | undefined;
  return {
    onRequest(stream: Stream) {
      const { request, cluster } = stream;
      if (request === null || cluster === null) return Verdict.Continue;
      asked = carrier.read(request.headers, secondsOf(stream));
      if (!asked) return Verdict.Continue;
      const server = directoryFor(cluster).find(asked);
      const { noAffinity } = cluster.settings.balance;
      if (server?.up && !noAffinity?.includes(server.settings.reportedHealth))
        stream.preferred = server;
      else if (strict) stream.fail(new Failure('no_server', "the client's server is not usable"));
      return Verdict.Continue;
    },
    onResponse(stream: Stream) {
      const address = stream.attempt?.server.address;
      if (stream.response !== null && address !== undefined && address !== asked)
        carrier.write(stream.response.headers, address, secondsOf(stream));
      return Verdict.Continue;
    },
  };
}

export const create: FilterKind<Affinity> = (spec, { name }) => {
  const { cookie, header, path = '/', strict = false } = spec;
  if (cookie === undefined && header === undefined) throw new Error('give a cookie or a header');
  const carrier = cookie ? cookieCarrier(cookie) : headerCarrier(editableName(['header'], header));
  const folder = path.endsWith('/') ? path : `${path}/`;
  // As for a cookie's path, "/a" covers "/a/", but "/a/" does not cover "/a".
  const covers = (asked: string): boolean => asked === path || asked.startsWith(folder);
  return {
    name,
    explains: true,
    attach: ({ request }) =>
      request !== null && covers(request.path || '/') ? hooksOf(carrier, strict) : null,
  };
};
