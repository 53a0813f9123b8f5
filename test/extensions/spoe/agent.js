// An SPOE agent, with a codec of its own so that it checks the proxy's.
import net from 'node:net';
import { listen } from '#support/origin.js';

const SCOPES = ['proc', 'sess', 'txn', 'req', 'res'];

function varint(number) {
  let rest = BigInt.asUintN(64, BigInt(number));
  if (rest < 240n) return [Number(rest)];
  const bytes = [Number(rest & 15n) | 240];
  for (rest = (rest - 240n) >> 4n; rest >= 128n; rest = (rest - 128n) >> 7n)
    bytes.push(Number(rest & 127n) | 128);
  return [...bytes, Number(rest)];
}

const sized = (bytes) => [...varint(bytes.length), ...bytes];
const text = (string) => sized(Buffer.from(string, 'latin1'));

/** A number is a uint32, a bigint an int64, and `{ ip: bytes }` an address. */
function typed(value) {
  if (typeof value === 'boolean') return [value ? 0x11 : 1];
  if (typeof value === 'number') return [3, ...varint(value)];
  if (typeof value === 'bigint') return [4, ...varint(value)];
  if (typeof value === 'string') return [8, ...text(value)];
  return value.ip ? [value.ip.length === 4 ? 6 : 7, ...value.ip] : [9, ...sized(value)];
}

export function frame(type, payload, [streamId, frameId] = [0, 0], flags = 1) {
  const head = [0, 0, 0, 0, type, 0, 0, 0, flags, ...varint(streamId), ...varint(frameId)];
  const bytes = Buffer.from([...head, ...payload]);
  bytes.writeUInt32BE(bytes.length - 4);
  return bytes;
}

export const items = (object) =>
  Object.entries(object).flatMap(([name, value]) => [...text(name), ...typed(value)]);

/** From `{ 'txn.name': value }`, where null removes the variable. */
export function ack(ids, variables) {
  const actions = Object.entries(variables).flatMap(([key, value]) => {
    const [scope, name] = key.split('.');
    const target = [SCOPES.indexOf(scope), ...text(name)];
    return value === null ? [2, 2, ...target] : [1, 3, ...target, ...typed(value)];
  });
  return frame(103, actions, ids);
}

function parse(bytes) {
  let at = 5;
  const take = (length) => bytes.subarray(at, (at += Number(length)));
  const number = () => {
    let value = BigInt(bytes[at++]);
    for (let shift = 4n, more = value >= 240n; more; shift += 7n) {
      more = bytes[at] >= 128;
      value += BigInt(bytes[at++]) << shift;
    }
    return BigInt.asIntN(64, value);
  };
  const string = () => take(number()).toString('latin1');
  const value = () => {
    const first = bytes[at++];
    const type = first & 15;
    if (type < 2) return type === 0 ? null : first === 0x11;
    if (type < 6) return number();
    if (type < 8) return { ip: [...take(type === 6 ? 4 : 16)] };
    return type === 8 ? string() : Buffer.from(take(number()));
  };
  const pair = () => [string(), value()];
  const message = () => [string(), Array.from({ length: bytes[at++] }, pair)];
  const ids = [number(), number()];
  const entries = [];
  while (at < bytes.length) entries.push(bytes[0] === 3 ? message() : pair());
  return { type: bytes[0], ids, entries };
}

/**
 * `answer` gets each frame's `{ messages, ids, socket }`, and gives its variables, or nothing to stay
 * silent. `seen` has each frame's messages as `[name, [[argument, value]...]]`.
 */
export async function startAgent(t, answer, hello = {}) {
  const seen = [];
  const hellos = [];
  const usual = { version: '2.0', 'max-frame-size': 16_380, capabilities: 'pipelining' };
  const onFrame = async (socket, { type, ids, entries }) => {
    if (type === 1) {
      hellos.push(Object.fromEntries(entries));
      socket.write(frame(101, items({ ...usual, ...hello })));
    } else if (type === 2) {
      socket.end(frame(102, items({ 'status-code': 0, message: 'bye' })));
    } else {
      seen.push(entries);
      const variables = await answer({ messages: Object.fromEntries(entries), ids, socket });
      if (variables !== undefined) socket.write(ack(ids, variables));
    }
  };
  const server = net.createServer({ noDelay: true }, (socket) => {
    let bytes = Buffer.alloc(0);
    socket.on('data', (chunk) => {
      bytes = Buffer.concat([bytes, chunk]);
      while (bytes.length >= 4 && bytes.length >= 4 + bytes.readUInt32BE()) {
        onFrame(socket, parse(bytes.subarray(4, 4 + bytes.readUInt32BE())));
        bytes = bytes.subarray(4 + bytes.readUInt32BE());
      }
    });
  });
  return { ...(await listen(t, server)), seen, hellos };
}
