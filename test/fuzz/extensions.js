// What extensions add to the fuzzing, each in test/extensions/NAME/fuzz.js.
import { existsSync, readdirSync } from 'node:fs';

const FOLDER = new URL('../extensions/', import.meta.url);
const files = readdirSync(FOLDER)
  .map((name) => new URL(`${name}/fuzz.js`, FOLDER))
  .filter((file) => existsSync(file));
const parts = await Promise.all(files.map((file) => import(file)));

/** Fuzz targets, by name. */
export const ADDED_TARGETS = Object.assign({}, ...parts.map((part) => part.TARGETS));
/** The modules whose coverage is reported, by title. */
export const ADDED_PARSERS = Object.assign({}, ...parts.map((part) => part.PARSERS));
/** Pieces of haproxy.cfg for its target to start from. */
export const ADDED_CONFIGURATIONS = parts.flatMap((part) => part.CONFIGURATIONS ?? []);
