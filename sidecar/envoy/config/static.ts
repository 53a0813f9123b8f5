// Translates the resources of a bootstrap and of the files that it names, with no control plane.
import { messageOf } from '../../base/diagnostics.js';
import type { Resource } from '../../model/resource.js';
import { describeNotice, documentOf, type Bootstrap, type Where } from './bootstrap.js';
import { faultsOf } from './faults.js';
import { SourceFiles } from './source-files.js';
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
    bootstrap.wildcards,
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
    const files = new SourceFiles(translator, bootstrap.wildcards);
    files.readAll();
    problems.push(...files.problems);
    notices.push(...files.notices);
    for (const [note, where] of noted) notices.push(describeNotice(note, where));
    const hasService = files.types.has('grpc') || files.types.has('rest');
    if (bootstrap.control === undefined && translator.awaitsAggregated)
      problems.push(`${path}  it names dynamic resources, and no ads_config`);
    else if (bootstrap.control !== undefined || hasService)
      notices.push(`${path}  only --envoy-config asks for its dynamic resources`);
    else if (files.types.has('file'))
      notices.push(`${path}  only --envoy-config follows the files of its dynamic resources`);
    return translator.takeChanges(() => false).put;
  } catch (error) {
    problems.push(messageOf(error));
    return [];
  }
}
