// The spellings of field names for peers that depend on their case.
import { messageOf } from '../../../base/diagnostics.js';
import { readTextSync } from '../../../base/text.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite } from '../proxy.js';
import { onGlobal } from './keyword.js';
import { resolvePath } from './paths.js';

function addSpelling(spellings: string[], from: string, to: string): void {
  if (from.toLowerCase() !== to.toLowerCase())
    throw new Error(`"${from}" and "${to}" must differ only in case`);
  if (spellings.some((known) => known.toLowerCase() === to.toLowerCase()))
    throw new Error(`"${from}" has a spelling already`);
  spellings.push(to);
}

function readSpellings(spellings: string[], file: string): void {
  for (const [index, line] of readTextSync(file).split('\n').entries()) {
    const names = line.trim().split(/\s+/);
    if (names[0] === '' || names[0].startsWith('#')) continue;
    try {
      if (names.length !== 2) throw new Error('a line has two names');
      addSpelling(spellings, names[0], names[1]);
    } catch (error) {
      throw new Error(`${file}:${index + 1}: ${messageOf(error)}`, { cause: error });
    }
  }
}

export const headerCaseKeywords: Keywords<LineSite> = {
  'h1-case-adjust': onGlobal((words, { headerCase }) =>
    addSpelling(headerCase, words.take('the name'), words.take('its spelling')),
  ),
  'h1-case-adjust-file': (words, { whole: { global, finishers, problems }, place }) => {
    const file = resolvePath(global, textOf(words.take('the file')), place);
    global.headerCaseFileAt = place;
    finishers.push(() => {
      try {
        // Only the last such line counts.
        if (global.headerCaseFileAt === place) readSpellings(global.headerCase, file);
      } catch (error) {
        problems.push(`${place}  ${messageOf(error)}`);
      }
      return [];
    });
  },
};
