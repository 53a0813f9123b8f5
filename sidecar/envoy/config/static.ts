// Translates the resources of a bootstrap and of the files that it names, with no control plane.
import { messageOf } from '../../base/diagnostics.js';
import { describeKey, type Resource } from '../../model/resource.js';
import { checkResources } from '../../runtime/validate.js';
import { describeNotice, documentOf, type Bootstrap, type Where } from './bootstrap.js';
import { faultsOf } from './faults.js';
import { SourceFiles } from './source-files.js';
import { CLUSTER_GRACE, Translator } from './translator.js';

interface Translation {
  readonly bootstrap: Bootstrap;
  readonly translator: Translator;
  /** What the bootstrap alone gives. */
  readonly fixed: readonly Resource[];
  /** The translator's clock. */
  readonly time: { now: number };
  readonly noted: ReadonlyMap<string, Where>;
}

function translate(bootstrap: Bootstrap): Translation {
  const noted = new Map(bootstrap.noted);
  const time = { now: 0 };
  const translator = new Translator(
    () => time.now,
    (text, _level, where) => noted.set(text, noted.get(text) ?? where),
    bootstrap.wildcards,
    bootstrap.message,
  );
  translator.start(bootstrap.resources);
  const fixed = translator.takeChanges(() => false).put;
  return { bootstrap, translator, fixed, noted, time };
}

/** The static resources, with what the files have added and changed since. */
function resourcesOf({ fixed, translator }: Translation): Resource[] {
  const { put, remove } = translator.takeChanges(() => false);
  const replaced = new Set([...put, ...remove].map(describeKey));
  return [...fixed.filter((one) => !replaced.has(describeKey(one))), ...put];
}

export function translateStatic(
  text: string,
  path: string,
  problems: string[],
  notices: string[],
): Resource[] {
  try {
    const [faults, translation] = faultsOf(documentOf(text, path), translate, ({ fixed }) =>
      checkResources(fixed, false),
    );
    problems.push(...faults);
    if (translation === undefined || faults.length > 0) return [];
    const { bootstrap, translator, noted, time } = translation;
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
    // Nothing more will come, and what names a cluster that waits must still find one.
    translator.giveUp(() => true);
    time.now += CLUSTER_GRACE;
    translator.review();
    return resourcesOf(translation);
  } catch (error) {
    problems.push(messageOf(error));
    return [];
  }
}
