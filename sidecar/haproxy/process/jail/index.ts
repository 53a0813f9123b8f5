// `chroot`: loads all that the process may yet need, and then confines it to a folder.
import { closeSync, mkdtempSync, readdirSync, existsSync, rmdirSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../../../base/diagnostics.js';
import { noteJailed } from '../../../base/jailed.js';
import { holdKernelFiles, readKernelFile } from '../../../base/kernel-files.js';
import { errorCode, loadAddon, type Addon } from '../../../net/native/addon.js';
import { keepMemoryUsage } from './memory-usage.js';
import { keepNameLookups } from './names.js';
import { preload } from './preload.js';

/** The bit of CAP_SYS_CHROOT in /proc/self/status. */
const CHROOT_CAPABILITY = 1n << 18n;

function addonOrFail(): Addon {
  try {
    return loadAddon();
  } catch (error) {
    throw new Error(`chroot needs the native addon, and ${messageOf(error)}`, { cause: error });
  }
}

/** Asked first, since the old processes are stopping by the time that the jail is entered. */
export function checkJail(jail: string): void {
  addonOrFail();
  if (jail !== 'auto' && !statSync(jail, { throwIfNoEntry: false })?.isDirectory())
    throw new Error(`cannot chroot to ${jail}: there is no such folder`);
  const capabilities = /^CapEff:\s*(\w+)/m.exec(readKernelFile('/proc/self/status'))?.[1];
  if (capabilities !== undefined && (BigInt(`0x${capabilities}`) & CHROOT_CAPABILITY) === 0n)
    throw new Error(`cannot chroot to ${jail}: that needs root, or CAP_SYS_CHROOT`);
}

/** A descriptor of a folder leads out of the jail. Only an inherited one can be open. */
function closeFolders(): void {
  const listing = '/proc/self/fd';
  if (!existsSync(listing)) return;
  for (const fd of readdirSync(listing)) {
    if (statSync(join(listing, fd), { throwIfNoEntry: false })?.isDirectory())
      closeSync(Number(fd));
  }
}

/** Nothing can be made in a folder that has been removed. */
function enterNamelessFolder(): void {
  const folder = mkdtempSync(join(tmpdir(), 'pillion-jail-'));
  process.chdir(folder);
  rmdirSync(folder);
}

export function enterJail(jail: string): void {
  const addon = addonOrFail();
  preload();
  keepNameLookups();
  keepMemoryUsage();
  readKernelFile('/proc/self/limits');
  holdKernelFiles();
  noteJailed();
  closeFolders();
  if (jail === 'auto') enterNamelessFolder();
  else process.chdir(jail);
  const result = addon.chroot();
  if (result < 0) throw new Error(`cannot chroot to ${jail}: ${errorCode(result)}`);
  process.chdir('/');
}
