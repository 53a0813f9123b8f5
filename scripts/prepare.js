// Builds the package whenever npm prepares it: after an install, for a pack, or from a git URL.
import { existsSync } from 'node:fs';

const { _PACOTE_NO_PREPARE_: fromGit, npm_config_global, npm_config_install_links } = process.env;

// Without that flag, npm installs a link to its temporary clone, which it then deletes.
if (fromGit && npm_config_global === 'true' && npm_config_install_links !== 'true') {
  console.error('To install Pillion globally from git, add --install-links to the command.');
  process.exit(1);
}
// For a global install or a pack, npm does not fetch the tools of the build.
if (!existsSync(new URL('../node_modules/esbuild', import.meta.url))) await import('./install.js');
await import('./build.js');
