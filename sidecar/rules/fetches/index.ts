// Every fetch, family by family.
import type { Converter, Fetch } from '../keyword.js';
import { httpFetches } from './http.js';
import { stateFetches } from './state.js';

export const allFetches: Fetch[] = [
  ...httpFetches.map((fetch) => ({ ...fetch, needsHttp: true })),
  ...stateFetches,
];

/** Converters that look a name up in the engine. */
export const engineConverters: Converter[] = [];
