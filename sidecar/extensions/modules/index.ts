// Filters and keywords that users write as TypeScript modules.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';
import { ModuleRegistry } from './runner.js';

declare module '../../runtime/extension-options.js' {
  interface ExtensionOptions {
    /** Where modules may be loaded from. */
    readonly moduleFolders?: readonly string[];
  }
}

export const modules: Extension = {
  resources: { module: (site) => new ModuleRegistry(site) },
  flags: [
    {
      name: '--module-dir',
      option: 'moduleFolders',
      value: 'folder',
      help: {
        run: 'lets modules, which are trusted code, load from this folder',
        explain: 'with --config, lets modules load from this folder',
      },
      haproxy: true,
    },
  ],
  blameStrays({ moduleFolders = [] }) {
    if (moduleFolders.length === 0) return undefined;
    return loadPart(() => import('./stray-errors.js')).blameModules(moduleFolders);
  },
  filters: { module: () => loadPart(() => import('./filter.js')) },
  keywords: () => loadPart(() => import('./rules.js')).modules,
  haproxy: () => loadPart(() => import('./haproxy.js')).modules,
};
