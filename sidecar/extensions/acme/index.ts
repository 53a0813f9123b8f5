// Certificates that are ordered from an ACME authority.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

export const acme: Extension = {
  commands: () => loadPart(() => import('./commands.js')).acmeCommands,
};
