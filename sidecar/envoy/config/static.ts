// Translates the static resources of a bootstrap file, with no control plane.
import { messageOf } from '../../base/diagnostics.js';
import type { Resource } from '../../model/resource.js';
import { describeNotice, documentOf, type Bootstrap, type Where } from './bootstrap.js';
import { faultsOf } from './faults.js';
import { Translator } from './translator.js';

interface Translation {
  readonly bootstrap: Bootstrap;
  readonly translator: Translator;
  readonly noted: ReadonlyMap<string, Where>;
}

function translate(bootstrap: Bootstrap): Translation {
  const noted = new Map(bootstrap.noted);
  const translator = new Translator(
    () => 0,
    (text, _level, where) => noted.set(text, noted.get(text) ?? where),
    bootstrap.dynamic.includes('cluster'),
    bootstrap.message,
  );
  translator.start(bootstrap.resources);
  return { bootstrap, translator, noted };
}

export function translateStatic(
  text: string,
  path: string,
  problems: string[],
  notices: string[],
): Resource[] {
  try {
    const [faults, translation] = faultsOf(documentOf(text, path), translate);
    problems.push(...faults);
    if (translation === undefined || faults.length > 0) return [];
    const { bootstrap, translator, noted } = translation;
    for (const [note, where] of noted) notices.push(describeNotice(note, where));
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
