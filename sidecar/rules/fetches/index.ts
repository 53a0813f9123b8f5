// Every fetch, family by family.
import type { Fetch } from '../keyword.js';
import { authFetches } from './auth.js';
import { connectionFetches } from './connection.js';
import { marked } from './define.js';
import { dumpFetch } from './dump.js';
import { fieldFetches } from './fields.js';
import { helloFetches } from './hello.js';
import { httpFetches } from './http.js';
import { payloadFetches } from './payload.js';
import { processFetches } from './process.js';
import { resourceFetches } from './resources.js';
import { streamFetches } from './stream.js';

export { engineConverters } from './resources.js';

export const allFetches: Fetch[] = [
  ...marked({ needsHttp: true }, [...httpFetches, ...fieldFetches, ...authFetches]),
  ...payloadFetches,
  ...helloFetches,
  ...connectionFetches,
  ...resourceFetches,
  ...streamFetches,
  ...processFetches,
  dumpFetch,
];
