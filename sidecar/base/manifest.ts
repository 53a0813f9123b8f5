// What the package says of itself.
import { readFileSync } from 'node:fs';
import { once } from './once.js';

export const readManifest = once((): { version: string; description: string } =>
  JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')),
);
