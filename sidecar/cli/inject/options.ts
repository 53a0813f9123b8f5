// What `pillion inject` can be told, and the readers of those values.
import { parseAddress } from '../../net/address.js';
import * as intercept from '../intercept/plan.js';

export interface Exclusions {
  excludeInboundPorts?: string[];
  excludeOutboundPorts?: string[];
  excludeOutboundRanges?: string[];
}

export interface InjectOptions extends Exclusions {
  image: string;
  control?: string;
  configMap?: string;
  intercept: boolean;
  remove?: boolean;
  uid: number;
  health: string;
  cpu: string;
  /** In MiB. */
  memory: number;
  env?: Record<string, string>;
}

/** With less, an idle sidecar is already near the point at which it sheds load. */
const LEAST_MEMORY = 128;

export function matching(pattern: RegExp, expected: string): (text: string) => string {
  return (text) => {
    if (!pattern.test(text)) throw new Error(`"${text}" must be ${expected}`);
    return text;
  };
}

export function parseUid(text: string): number {
  const uid = Number(text);
  if (/^\d+$/.test(text) && uid > 0 && uid < 2 ** 31) return uid;
  throw new Error(`"${text}" must be a user id from 1 to ${2 ** 31 - 1}`);
}

export function parseMemory(text: string): number {
  const [, amount, unit] = /^(\d{1,6})(Mi|Gi)$/.exec(text) ?? [];
  const size = Number(amount) * (unit === 'Gi' ? 1024 : 1);
  if (size >= LEAST_MEMORY) return size;
  throw new Error(`"${text}" must be a size such as 256Mi or 1Gi, of at least ${LEAST_MEMORY}Mi`);
}

export function parseVariable(text: string): Record<string, string> {
  const parts = /^([A-Za-z_]\w*)=(.*)$/s.exec(text);
  if (parts === null) throw new Error('it must have the form NAME=VALUE');
  return { [parts[1]]: parts[2] };
}

export function checkControl(text: string): string {
  const { family, port } = parseAddress(text);
  if (family === 'unix' || port === 0) throw new Error(`"${text}" must be a host and a port`);
  return text;
}

export function checkHealth(text: string): string {
  const { host, port } = parseAddress(text);
  if (['0.0.0.0', '::'].includes(host) && port !== 0) return text;
  throw new Error(`the kubelet cannot reach "${text}"; write 0.0.0.0:PORT or [::]:PORT`);
}

/** The items as they are written, once `pillion intercept` would accept them. */
function itemsFor(check: (item: string) => unknown): (list: string) => string[] {
  return (list) =>
    intercept.parseList(list, (item) => {
      check(item);
      return item;
    });
}

export const parsePorts = itemsFor(intercept.parsePorts);
export const parseRanges = itemsFor(intercept.parseRange);
