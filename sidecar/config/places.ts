// Parses YAML, and finds the line and column of a value in it.
import {
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseAllDocuments,
  type Document,
  type DocumentOptions,
  type Pair,
  type ParseOptions,
  type SchemaOptions,
  type YAMLError,
  type YAMLMap,
} from 'yaml';
import { messageOf } from '../base/diagnostics.js';
import type { FieldPath } from '../model/resource.js';

/** Bounds what anchors can expand to. */
const MAX_ALIASES = 10_000;
/** What comes with pasted text, and which the parser's own messages do not name. */
const PASTED: readonly [RegExp, string][] = [
  [/^```/, 'this line is a Markdown fence; remove it'],
  [/^\s*\/[/*]/, 'a comment starts with "#"'],
  [/[\u00a0\u202f\u3000]/, 'this line has a no-break or wide space; type a plain one'],
];

interface Parsed {
  readonly documents: readonly Document[];
  readonly lines: LineCounter;
}

/** The same for a name in snake case and in camel case. */
function folded(name: string): string {
  return name.replaceAll('_', '').toLowerCase();
}

/** Of two pairs with one key, the last counts. What the mapping merges in comes after its own. */
function pairOf(map: YAMLMap, step: string, document: Document): Pair | undefined {
  const own =
    map.items.findLast(({ key }) => isScalar(key) && String(key.value) === step) ??
    map.items.findLast(({ key }) => isScalar(key) && folded(String(key.value)) === folded(step));
  if (own !== undefined) return own;
  const merged = map.items.find(({ key }) => isScalar(key) && key.source === '<<')?.value;
  for (const source of isSeq(merged) ? merged.items : [merged]) {
    const other = isAlias(source) ? source.resolve(document) : source;
    const pair = isMap(other) ? pairOf(other, step, document) : undefined;
    if (pair !== undefined) return pair;
  }
  return undefined;
}

/** It keeps the text, and lets go of the syntax tree, which is many times larger. */
export class YamlFile {
  private cache: WeakRef<Parsed> | null = null;

  constructor(
    readonly name: string,
    private readonly text: string,
    private readonly options: ParseOptions & DocumentOptions & SchemaOptions = {},
  ) {}

  get documents(): readonly Document[] {
    return this.parse().documents;
  }

  placeAt(offset: number): string {
    const { line, col } = this.parse().lines.linePos(offset);
    return `${this.name}:${line}:${col}`;
  }

  /** A syntax error, with its place and likely cause. */
  describe({ pos: [offset], message, code }: YAMLError): string {
    if (code === 'RESOURCE_EXHAUSTION') return `${this.placeAt(offset)}  it is nested too deeply`;
    const { lines } = this.parse();
    const { line } = lines.linePos(offset);
    const text = this.text.slice(lines.lineStarts[line - 1], lines.lineStarts[line]);
    const cause = PASTED.find(([sign]) => sign.test(text))?.[1];
    return `${this.placeAt(offset)}  ${message}${cause === undefined ? '' : `: ${cause}`}`;
  }

  /** A document as plain values, with its aliases expanded. An error names its place. */
  contentOf(documentIndex: number): unknown {
    try {
      return this.documents[documentIndex].toJS({ maxAliasCount: MAX_ALIASES });
    } catch (error) {
      const reason = messageOf(error).replace(
        /^Excessive alias count.*/,
        `its aliases expand more than ${MAX_ALIASES} times`,
      );
      throw new Error(`${this.placeOf(documentIndex, [])}  ${reason}`, { cause: error });
    }
  }

  /** The place of as much of the path as the document has. */
  placeOf(documentIndex: number, path: FieldPath): string {
    const document = this.documents[documentIndex];
    let node: unknown = document.contents;
    let marker = node;
    for (const step of path) {
      if (isAlias(node)) node = node.resolve(document);
      if (isSeq(node)) {
        marker = node = node.items[Number(step)] ?? marker;
        continue;
      }
      // A single value may stand for a list of one.
      if (step === 0) continue;
      const pair = isMap(node) && pairOf(node, String(step), document);
      if (!pair) break;
      marker = pair.key;
      node = pair.value;
    }
    return this.placeAt(isNode(marker) ? (marker.range?.[0] ?? 0) : 0);
  }

  private parse(): Parsed {
    let parsed = this.cache?.deref();
    if (parsed === undefined) {
      const lines = new LineCounter();
      const options = {
        lineCounter: lines,
        merge: true,
        prettyErrors: false,
        logLevel: 'error',
        ...this.options,
      } as const;
      parsed = { documents: [...parseAllDocuments(this.text, options)], lines };
      this.cache = new WeakRef(parsed);
    }
    return parsed;
  }
}
