// Reads YAML as Envoy does, which is not quite as the standard has it.
import { isScalar, visit, type ScalarTag, type Tags, type YAMLError } from 'yaml';
import { YamlFile } from '../../config/places.js';
import type { FieldPath } from '../../model/resource.js';

/** Marks a key that has the tag `!ignore`. No file has this character. */
const IGNORED = '\0';
/** Each line that is pushed in costs a parse, of about so many characters in all. */
const MAX_REPARSED = 1_000_000;
const INT = 'tag:yaml.org,2002:int';
const FLOAT = 'tag:yaml.org,2002:float';

/** A leading 0 makes it octal. One that takes more than 32 bits stays text. */
const INTEGER: ScalarTag = {
  tag: INT,
  default: true,
  test: /^[-+]?(0[0-7]*|[1-9]\d*|0x[\da-fA-F]+)$/,
  resolve(text) {
    const size = Number(text.replace(/^[-+]/, '').replace(/^0(?=\d)/, '0o'));
    const value = text.startsWith('-') ? -size : size;
    if (value === (value | 0)) return value;
    return Number.isSafeInteger(value) ? String(value) : text;
  },
};

/** A fraction stays text, so a version of 1.10 is not 1.1. */
function scalarsOf(usual: Tags): Tags {
  const others = usual.filter((one) => typeof one === 'string' || ![INT, FLOAT].includes(one.tag));
  return [...others, INTEGER];
}

function isHarmless({ code, message }: YAMLError): boolean {
  return code === 'MISSING_CHAR' && message.startsWith('Comments must be separated');
}

function firstFaultOf({ documents }: YamlFile): YAMLError | undefined {
  return documents.flatMap(({ errors }) => errors).find((one) => !isHarmless(one));
}

/** The text, with the line pushed in at which brackets or quotes have broken off. Undefined for another fault. */
function reindented(text: string, { message, pos: [offset] }: YAMLError): string | undefined {
  const isQuote = message.startsWith('Missing closing');
  if (!isQuote && !message.includes('must be sufficiently indented')) return undefined;
  const start = (isQuote ? text.indexOf('\n', offset) : text.lastIndexOf('\n', offset)) + 1;
  if (start === 0) return undefined;
  const above = text.slice(0, start).trimEnd();
  const width = above.slice(above.lastIndexOf('\n') + 1).search(/[^ -]|$/) + 1;
  return text.slice(0, start) + text.slice(start).replace(/^(\s*\n)? */, `$1${' '.repeat(width)}`);
}

/** Envoy minds no indentation inside brackets and quotes. */
function parseLeniently(name: string, text: string): YamlFile {
  const options = { uniqueKeys: false, customTags: name.endsWith('.json') ? null : scalarsOf };
  const given = new YamlFile(name, text, options);
  let fault = firstFaultOf(given);
  let mended: string | undefined = text;
  for (let parsed = 0; fault !== undefined && parsed < MAX_REPARSED; parsed += text.length + 1000) {
    mended = reindented(mended, fault);
    if (mended === undefined) break;
    const file = new YamlFile(name, mended, options);
    fault = firstFaultOf(file);
    if (fault === undefined) return file;
  }
  return given;
}

function dropIgnored(value: unknown, seen: Set<unknown>): void {
  if (typeof value !== 'object' || value === null || seen.has(value)) return;
  seen.add(value);
  for (const [key, inner] of Object.entries(value)) {
    if (key.startsWith(IGNORED)) Reflect.deleteProperty(value, key);
    else dropIgnored(inner, seen);
  }
}

export class EnvoyFile {
  private readonly yaml: YamlFile;
  /** Of the one document that is not empty. */
  private index = 0;

  constructor(name: string, text: string) {
    this.yaml = parseLeniently(name, text);
  }

  /** Its content. An error names its place. */
  read(): unknown {
    const { yaml } = this;
    const { documents } = yaml;
    // After a fault of syntax the parser has lost its way, so what else it says is of little use.
    const fault = firstFaultOf(yaml);
    if (fault !== undefined) throw new Error(yaml.describe(fault));
    for (const document of documents)
      visit(document, {
        // It is there only for its anchors, so it stays in the document until those are resolved.
        Pair(_key, { key }) {
          if (isScalar(key) && key.tag === '!ignore') key.value = IGNORED + String(key.value);
        },
      });
    const values = documents.map((_, at) => yaml.contentOf(at));
    const [index = 0, second] = values.flatMap((value, at) => (value === null ? [] : [at]));
    if (second !== undefined)
      throw new Error(
        `${yaml.placeOf(second, [])}  a bootstrap is one document, and this is another`,
      );
    this.index = index;
    dropIgnored(values[index], new Set());
    return values[index];
  }

  placeOf(field: FieldPath): string {
    return this.yaml.placeOf(this.index, field);
  }
}
