// Converters on the CONNECT and CONNACK packets that open an MQTT 3.1, 3.1.1 or 5.0 session.
import type { RuleContext } from '../context.js';
import type { Converter } from '../keyword.js';
import { toBytes } from '../sample.js';
import { ByteReader } from './byte-reader.js';
import { onBytes } from './inputs.js';

const CONNECT = 1;
const CONNACK = 2;
const LENGTH_BYTES = 4;
const USER_PROPERTY = 38;
const WILL_DELAY = 24;

/** Flags of CONNECT. */
const RESERVED = 0x01;
const WILL = 0x04;
const WILL_QOS = 0x18;
const WILL_RETAIN = 0x20;
const PASSWORD = 0x40;
const USERNAME = 0x80;

/** By identifier: the size of an integer, or "text" for bytes that follow their length. */
type Properties = Record<number, 1 | 2 | 4 | 'text' | undefined>;

const SESSION_PROPERTIES: Properties = { 17: 4, 21: 'text', 22: 'text', 33: 2, 34: 2, 39: 4 };
const CONNECT_PROPERTIES: Properties = { ...SESSION_PROPERTIES, 23: 1, 25: 1 };
const WILL_PROPERTIES: Properties = { 1: 1, 2: 4, 3: 'text', 8: 'text', 9: 'text', 24: 4 };
const CONNACK_PROPERTIES: Properties = {
  ...SESSION_PROPERTIES,
  ...{ 18: 'text', 19: 2, 26: 'text', 28: 'text', 31: 'text' },
  ...{ 36: 1, 37: 1, 40: 1, 41: 1, 42: 1 },
};

/** By a field's name, or a property's identifier. */
type Fields = Map<string, Buffer | number>;

const readText = (reader: ByteReader): Buffer => reader.take(reader.unsigned(2));

function readProperties(packet: ByteReader, allowed: Properties, fields: Fields): boolean {
  const reader = new ByteReader(packet.take(packet.varint(LENGTH_BYTES)));
  while (reader.hasMore) {
    const id = reader.unsigned(1);
    if (id === USER_PROPERTY) {
      readText(reader);
      readText(reader);
      continue;
    }
    const form = allowed[id];
    if (form === undefined || fields.has(String(id))) return false;
    fields.set(String(id), form === 'text' ? readText(reader) : reader.unsigned(form));
  }
  return !reader.failed;
}

function areSoundFlags(flags: number, version: number): boolean {
  if (flags & RESERVED || (flags & WILL_QOS) === WILL_QOS) return false;
  if (!(flags & WILL) && flags & (WILL_QOS | WILL_RETAIN)) return false;
  return version === 5 || (flags & (USERNAME | PASSWORD)) !== PASSWORD;
}

function readConnect(reader: ByteReader, fields: Fields): boolean {
  const name = readText(reader);
  const version = reader.unsigned(1);
  const flags = reader.unsigned(1);
  if (version < 3 || version > 5 || !areSoundFlags(flags, version)) return false;
  if (name.toString('latin1') !== (version === 3 ? 'MQIsdp' : 'MQTT')) return false;
  fields.set('protocol_name', name).set('protocol_version', version).set('flags', flags);
  fields.set('keepalive', reader.unsigned(2));
  if (version === 5 && !readProperties(reader, CONNECT_PROPERTIES, fields)) return false;
  fields.set('client_identifier', readText(reader));
  if (flags & WILL) {
    if (version === 5 && !readProperties(reader, WILL_PROPERTIES, fields)) return false;
    fields.set('will_topic', readText(reader)).set('will_payload', readText(reader));
  }
  if (flags & USERNAME) fields.set('username', readText(reader));
  if (flags & PASSWORD) fields.set('password', readText(reader));
  return true;
}

function readConnack(reader: ByteReader, fields: Fields): boolean {
  const flags = reader.unsigned(1);
  fields.set('flags', flags).set('reason_code', reader.unsigned(1));
  // The packet names no version, but only 5.0 has more to it.
  fields.set('protocol_version', reader.hasMore ? 5 : 4);
  return flags <= 1 && (!reader.hasMore || readProperties(reader, CONNACK_PROPERTIES, fields));
}

/** Null for a bad packet. Undefined for the start of one, of which the context then wants more. */
function readPacket(bytes: Buffer, context: RuleContext): Fields | null | undefined {
  if (bytes.length > 0 && bytes[0] !== CONNECT << 4 && bytes[0] !== CONNACK << 4) return null;
  const outer = new ByteReader(bytes);
  const type = outer.unsigned(1) >> 4;
  const length = outer.varint(LENGTH_BYTES);
  if (outer.failed && bytes.length > LENGTH_BYTES) return null;
  const reader = new ByteReader(outer.take(length));
  if (outer.failed) {
    context.wantsMore = true;
    return undefined;
  }
  const fields: Fields = new Map();
  const sound = type === CONNECT ? readConnect(reader, fields) : readConnack(reader, fields);
  return sound && !reader.failed && !reader.hasMore ? fields : null;
}

const PACKETS = [
  {
    type: CONNECT,
    name: 'connect',
    fields: [
      ...['flags', 'protocol_name', 'protocol_version', 'client_identifier', 'keepalive'],
      ...['will_topic', 'will_payload', 'username', 'password'],
      ...Object.keys({ ...CONNECT_PROPERTIES, ...WILL_PROPERTIES }),
    ],
  },
  {
    type: CONNACK,
    name: 'connack',
    fields: ['flags', 'protocol_version', 'reason_code', ...Object.keys(CONNACK_PROPERTIES)],
  },
];

export const mqttConverters: Converter[] = [
  onBytes(
    'mqtt_is_valid',
    '',
    'bool',
    'The bytes start with a sound MQTT CONNECT or CONNACK packet. Waits for all of it.',
    () => (bytes, context) => {
      const fields = readPacket(bytes, context);
      return fields === undefined ? undefined : fields !== null;
    },
  ),
  onBytes(
    'mqtt_field_value',
    'packet-type,field-or-property',
    'bin',
    'A named field, or a numbered 5.0 property, of a CONNECT or CONNACK packet. Numbers are decimal text, and what is absent gives no sample. Waits for the packet.',
    ([kind, given], { asHaproxy }) => {
      const packet = PACKETS.find(
        ({ type, name }) => kind === String(type) || kind.toLowerCase() === name,
      );
      if (packet === undefined) throw new Error('the packet type is connect (1) or connack (2)');
      // HAProxy's manual lists the will's delay under its identifier in hex.
      const isWillDelay = packet.type === CONNECT && given === WILL_DELAY.toString(16);
      const field = isWillDelay ? String(WILL_DELAY) : given.toLowerCase();
      if (!packet.fields.includes(field))
        throw new Error(`${packet.name} has no "${given}"; it has ${packet.fields.join(', ')}`);
      const form = { ...CONNECT_PROPERTIES, ...WILL_PROPERTIES, ...CONNACK_PROPERTIES }[
        Number(field)
      ];
      // HAProxy reads a number that the packet lacks as 0.
      const absent = asHaproxy && typeof form === 'number' ? 0 : undefined;
      return (bytes, context) => {
        if (bytes.length > 0 && bytes[0] >> 4 !== packet.type) return undefined;
        const fields = readPacket(bytes, context);
        const value = fields ? (fields.get(field) ?? absent) : undefined;
        return typeof value === 'number' ? toBytes(String(value)) : value;
      };
    },
  ),
];
