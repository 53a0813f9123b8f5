// Servers that speak FastCGI.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const fastcgi: Extension = {
  haproxy: () => loadPart(() => import('./haproxy.js')).fastcgi,
};
