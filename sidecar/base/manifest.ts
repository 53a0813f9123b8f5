// What the package says of itself.
import { readFileSync } from 'node:fs';

export function readManifest(): { version: string; description: string } {
  return JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));
}
