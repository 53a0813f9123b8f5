// Certificates that are ordered from an ACME authority.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const acme: Extension = {
  buildFeatures: { ACME: () => true },
  certificateSources: { acme: () => loadPart(() => import('./source.js')).acmeSource },
  haproxy: () => loadPart(() => import('./haproxy.js')).acmeFeature,
  commands: () => loadPart(() => import('./commands.js')).acmeCommands,
};
