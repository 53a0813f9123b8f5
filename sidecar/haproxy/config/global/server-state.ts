// The keywords that say which file has the saved state of each backend's servers.
import { isAbsolute, join } from 'node:path';
import type { StateFiles } from '../gathered/global.js';
import { textOf } from '../lines.js';
import { only, type Keywords, type LineSite, type ProxySite, type Whole } from '../proxy.js';
import { oneOf } from '../values.js';
import { noteUnlessLaunched, onGlobal } from './keyword.js';

export function newStateFiles(): StateFiles {
  return { names: new Map(), paths: new Map() };
}

function settlePaths({ proxies, global: { stateFiles } }: Whole): [] {
  const { base = '.', file, names, paths } = stateFiles;
  for (const { kind, name, settings } of proxies) {
    const { globalState, localState } = settings.options;
    const path = localState ? (names.get(name) ?? name) : globalState && file;
    if (path && kind !== 'frontend') paths.set(name, isAbsolute(path) ? path : join(base, path));
  }
  return [];
}

export const globalStateKeywords: Keywords<LineSite> = {
  'server-state-base': onGlobal(
    (words, { stateFiles }) => (stateFiles.base = textOf(words.take('the folder'))),
  ),
  'server-state-file': onGlobal(
    (words, { stateFiles }) => (stateFiles.file = textOf(words.take('the file'))),
  ),
};

export const proxyStateKeywords: Keywords<ProxySite> = {
  'load-server-state-from-file': only(['defaults', 'backend', 'listen'], (words, site) => {
    const { whole, proxy } = site;
    const source = oneOf(words, ['global', 'local', 'none']);
    proxy.settings.options.globalState = source === 'global';
    proxy.settings.options.localState = source === 'local';
    if (source === 'none') return;
    if (source === 'global' && whole.global.stateFiles.file === undefined)
      whole.notices.push(`${site.place}  this line has no effect without server-state-file`);
    noteUnlessLaunched('load-server-state-from-file', site);
    whole.finishers.push(() => (whole.global.stateFiles.paths.size > 0 ? [] : settlePaths(whole)));
  }),
  'server-state-file-name': only(['backend', 'listen'], (words, { whole, proxy }) => {
    const given = words.rest().length > 0 && !words.accept('use-backend-name');
    const file = given ? textOf(words.take('the file')) : proxy.name;
    whole.global.stateFiles.names.set(proxy.name, file);
  }),
};
