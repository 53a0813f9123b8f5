// What `pillion intercept` needs of the machine that it runs on.
import { spawnSync } from 'node:child_process';
import { accessSync, constants, readFileSync, realpathSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { messageOf } from '../../base/diagnostics.js';
import { loadAddon } from '../../net/native/addon.js';

export interface Host {
  readonly linux: boolean;
  readonly netAdmin: boolean;
  readonly hasIpv6: boolean;
  /** Null if it loads. */
  addonProblem(): string | null;
  hasTool(name: string): boolean;
  /** Gives what the tool prints, or throws its complaint. */
  run(command: readonly string[], input?: string): string;
  print(text: string): void;
}

const CAP_NET_ADMIN = 12n;
/** A container's or a service's PATH often lacks them. */
const SYSTEM_FOLDERS = ['/usr/sbin', '/sbin'];
const TIME_LIMIT = 30_000;
const MAX_OUTPUT = 64 * 1024 * 1024;

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}

/** npm puts packages' commands on PATH, and @vercel/nft has an `nft` that takes our rules without a word. */
function isSystemTool(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return !realpathSync(path).includes('/node_modules/');
  } catch {
    return false;
  }
}

function findTool(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), ...SYSTEM_FOLDERS];
  return folders
    .filter((folder) => isAbsolute(folder))
    .map((folder) => join(folder, name))
    .find(isSystemTool);
}

function run([name, ...args]: readonly string[], input = ''): string {
  const { status, signal, stdout, stderr, error } = spawnSync(findTool(name) ?? name, args, {
    input,
    encoding: 'utf8',
    timeout: TIME_LIMIT,
    maxBuffer: MAX_OUTPUT,
  });
  if (status === 0) return stdout;
  throw new Error(`${name} failed: ${stderr?.trim() || error?.message || (signal ?? status)}`);
}

function addonProblem(): string | null {
  try {
    loadAddon();
    return null;
  } catch (error) {
    return messageOf(error);
  }
}

export function thisHost(): Host {
  const capabilities = /^CapEff:\s*(\w+)/m.exec(readOrEmpty('/proc/self/status'))?.[1] ?? '0';
  return {
    linux: process.platform === 'linux',
    netAdmin: ((BigInt(`0x${capabilities}`) >> CAP_NET_ADMIN) & 1n) === 1n,
    hasIpv6: readOrEmpty('/proc/net/if_inet6') !== '',
    addonProblem,
    hasTool: (name) => findTool(name) !== undefined,
    run,
    print: (text) => console.log(text),
  };
}
