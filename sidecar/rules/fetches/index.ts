// Every fetch, family by family.
import { FEATURES } from '../features/index.js';
import type { Fetch } from '../keyword.js';
import { aclFetch } from './acl.js';
import { authFetches } from './auth.js';
import { cacheableCookie } from './caching.js';
import { certificateFetches } from './certificates.js';
import { connectionFetches } from './connection.js';
import { marked } from './define.js';
import { dumpFetch } from './dump.js';
import { faultFetches } from './faults.js';
import { fieldFetches } from './fields.js';
import { helloFetches } from './hello.js';
import { httpFetches } from './http.js';
import { muxFetches } from './muxes.js';
import { payloadFetches } from './payload.js';
import { processFetches } from './process.js';
import { resourceFetches } from './resources.js';
import { streamFetches } from './stream.js';
import { tlsFetches } from './tls.js';
import { transportFetches } from './transport.js';

export { engineConverters } from './resources.js';

export const allFetches: Fetch[] = [
  ...marked({ needsHttp: true }, [...httpFetches, ...fieldFetches, ...authFetches]),
  ...payloadFetches,
  ...helloFetches,
  ...connectionFetches,
  ...transportFetches,
  ...muxFetches,
  ...tlsFetches,
  ...certificateFetches,
  ...resourceFetches,
  ...streamFetches,
  ...processFetches,
  ...FEATURES.flatMap(({ fetches }) => fetches),
  ...faultFetches,
  cacheableCookie,
  aclFetch,
  dumpFetch,
];
