// Changes lists in one YAML document, and keeps its comments and the spelling of its values.
import {
  isAlias,
  isCollection,
  isMap,
  isScalar,
  isSeq,
  parse,
  parseDocument,
  stringify,
  visit,
  YAMLSeq,
  type Document,
  type YAMLMap,
} from 'yaml';
import { Refusal, type Path } from './field.js';
import type { ListEdit } from './plan.js';

/** Kubernetes reads YAML 1.1, where 0644 and "no" differ from 1.2's, so no value is interpreted. */
const readVerbatim = (text: string): Document => parseDocument(text, { schema: 'failsafe' });

function nodesOf(values: readonly object[]): unknown[] {
  const text = stringify(values, { compat: 'yaml-1.1', aliasDuplicateObjects: false });
  return (readVerbatim(text).contents as YAMLSeq).items;
}

/** A change under an anchor, an alias or a merge key would reach other places, or hide a list. */
function checkUnshared(document: Document, list: Path): void {
  const aliased = new Set<string | undefined>();
  visit(document, { Alias: (_, { source }) => void aliased.add(source) });
  let node: unknown = document.contents;
  for (const [depth, key] of list.entries()) {
    const merges = isMap(node) && node.has('<<') && !node.has(key);
    node = isCollection(node) ? node.get(key, true) : undefined;
    if (merges || isAlias(node) || (isCollection(node) && aliased.has(node.anchor))) {
      throw new Refusal(
        list.slice(0, merges ? depth : depth + 1),
        'is shared through a YAML anchor, so it cannot be changed alone; write it out',
      );
    }
  }
}

function applyEdit(document: Document, { spec, key, drop, add }: ListEdit): void {
  checkUnshared(document, [...spec, key]);
  const map = document.getIn(spec) as YAMLMap;
  const found = map.get(key, true) as unknown;
  const list = isSeq(found) ? found : new YAMLSeq();
  const kept = list.items.filter((_, index) => !drop.includes(index));
  if (kept.length === 0) list.flow = false;
  // The parser gives the first item's comment to the list, but it belongs with that item.
  const [first] = kept;
  if (isMap(first) && first === list.items[0] && add.length > 0 && list.commentBefore) {
    first.commentBefore = list.commentBefore;
    list.commentBefore = null;
  }
  list.items = [...nodesOf(add), ...kept];
  if (list.items.length === 0) map.delete(key);
  else if (list !== found) map.set(key, list);
}

/** Whether the first list under a key has its dashes further in than the key. */
function indentsLists(document: Document, text: string): boolean {
  const columnOf = (offset: number): number => offset - text.lastIndexOf('\n', offset);
  let indents = true;
  visit(document, {
    Pair(_, { key, value }) {
      if (!isScalar(key) || !isSeq(value) || value.flow || !key.range || !value.range) return;
      indents = columnOf(value.range[0]) > columnOf(key.range[0]);
      return visit.BREAK;
    },
  });
  return indents;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** The printer would put an empty line before comments that end a document. */
function splitClosingComments(text: string): [string, string] {
  const lines = text.split(/(?<=\n)/);
  const last = lines.findLastIndex((line) => !line.startsWith('#'));
  if (lines[last].trim() === '') return [text, ''];
  return [lines.slice(0, last + 1).join(''), lines.slice(last + 1).join('')];
}

export function applyEdits(text: string, edits: readonly ListEdit[]): string {
  const [body, closingComments] = splitClosingComments(text);
  const document = readVerbatim(body);
  const indentSeq = indentsLists(document, text);
  for (const edit of edits) applyEdit(document, edit);
  const result = document.toString({ indentSeq, lineWidth: 0 }) + closingComments;
  // kubectl takes whatever starts with a brace for JSON.
  if (isJson(text)) return `${JSON.stringify(parse(result), null, 2)}\n`;
  return text.includes('\r\n') ? result.replace(/\r?\n/g, '\r\n') : result;
}
