// Translates the static resources of a bootstrap file, with no control plane.
import { messageOf } from '../../base/diagnostics.js';
import type { Resource } from '../../model/resource.js';
import { parseBootstrap } from './bootstrap.js';
import { Translator } from './translator.js';

export function translateStatic(
  text: string,
  path: string,
  problems: string[],
  notices: string[],
): Resource[] {
  try {
    const bootstrap = parseBootstrap(text, path);
    const notes = new Set(bootstrap.notes);
    const translator = new Translator(
      () => 0,
      (note) => notes.add(note),
      bootstrap.dynamic.includes('cluster'),
      bootstrap.message,
    );
    translator.start(bootstrap.resources);
    for (const note of notes) notices.push(`${path}  accepted, and without effect here: ${note}`);
    if (bootstrap.control !== undefined)
      notices.push(`${path}  only --envoy-config asks for its dynamic resources`);
    else if (translator.waiting)
      problems.push(`${path}  it names dynamic resources, and no ads_config`);
    return translator.takeChanges(() => false).put;
  } catch (error) {
    problems.push(messageOf(error));
    return [];
  }
}
