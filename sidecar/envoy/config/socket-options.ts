// The socket options of Envoy's listeners and clusters.
import type { SocketSettings } from '../../model/generated/types.js';
import type { Part } from './part.js';

/** Linux's default. */
const KEEPALIVE_IDLE = 7_200_000;
/** By Linux's level and name. */
const KEEPALIVE = '1/9';
const IDLE = '6/4';
const INTERVAL = '6/5';
const COUNT = '6/6';
const USER_TIMEOUT = '6/18';
const KNOWN = [KEEPALIVE, IDLE, INTERVAL, COUNT, USER_TIMEOUT];

function keepalive(idle?: number, interval?: number, count?: number): SocketSettings {
  return {
    keepaliveIdle: idle ? 1000 * idle : KEEPALIVE_IDLE,
    keepaliveInterval: interval ? 1000 * interval : undefined,
    keepaliveCount: count,
  };
}

/** Of a TcpKeepalive. */
export function keepaliveOf(given: Part | undefined): SocketSettings | undefined {
  if (given === undefined) return undefined;
  const keys = ['keepalive_time', 'keepalive_interval', 'keepalive_probes'];
  return keepalive(...keys.map((key) => given.number(key)));
}

function numberedOf(option: Part): [key: string, value: number] {
  const key = `${option.number('level') ?? 0}/${option.number('name') ?? 0}`;
  if (!KNOWN.includes(key))
    option.refuse('name', 'only the options of TCP keepalive and TCP_USER_TIMEOUT are supported');
  option.text('description');
  // Connections inherit these from the listening socket, whenever they were set on it.
  option.text('state');
  return [key, option.number('int_value') ?? option.refuse('int_value', 'is required')];
}

export function listenerSocketOf(listener: Part): SocketSettings | undefined {
  const values = new Map(listener.parts('socket_options').map(numberedOf));
  const probes = values.get(KEEPALIVE)
    ? keepalive(values.get(IDLE), values.get(INTERVAL), values.get(COUNT))
    : undefined;
  const settings: SocketSettings = {
    ...probes,
    userTimeout: values.get(USER_TIMEOUT) || undefined,
    transparent: listener.flag('transparent') || undefined,
  };
  return Object.values(settings).some((value) => value !== undefined) ? settings : undefined;
}
