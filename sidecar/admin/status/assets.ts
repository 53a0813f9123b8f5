// Serves the status page's files, which the build puts beside this module.
import { readFile } from 'node:fs/promises';
import type { Page } from '../port/page.js';

export async function assetPage(file: string, type: string): Promise<Page> {
  const body = await readFile(new URL(`page/${file}`, import.meta.url), 'utf8');
  return { type: `${type}; charset=utf-8`, body };
}
