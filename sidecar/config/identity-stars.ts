// Finds a "*" in an exact match on an identity. It is no wildcard there, so a rule that denies by it denies nobody.
import { isMapping } from '../model/json.js';
import {
  describeRejection,
  FieldError,
  rejectionOf,
  type FieldPath,
  type Resource,
} from '../model/resource.js';
import { splitWords } from '../rules/syntax.js';

/** An expression that gives who the client or the server is. */
const IDENTITY =
  /^(ssl_[cs]_(uri|dns|san|[si]_dn)|http_auth_user)\b|,jwt_payload_query\(|\(x-forwarded-client-cert[,)]/i;
/** The fields that hold rules, ACLs and conditions. */
const RULE_TEXT = /^(acls|condition|forceCluster|useServer|(tcp|http)(Request|Response|After)\w*)$/;

interface Text {
  readonly field: FieldPath;
  /** The last name in `field`. */
  readonly key: string;
  readonly text: string;
}

function* textsOf(value: unknown, field: FieldPath, key: string): Generator<Text> {
  if (typeof value === 'string') yield { field, key, text: value };
  else if (Array.isArray(value))
    for (const [index, item] of value.entries()) yield* textsOf(item, [...field, index], key);
  else if (isMapping(value))
    for (const [name, item] of Object.entries(value)) yield* textsOf(item, [...field, name], name);
}

/** It is a principal or the value of a claim, in an access rule. */
function isAccessIdentity(field: FieldPath): boolean {
  const list = field.at(-3);
  return (
    list === 'principals' || list === 'uris' || (list === 'values' && field.at(-5) === 'claims')
  );
}

class Search {
  /** Expressions that read a claim of a JWT. */
  private readonly claims = new Set<string>();
  /** By the name of each pattern set that has one, a pattern with a "*". */
  private readonly starredSets = new Map<string, string>();

  constructor(resources: readonly Resource[]) {
    for (const { kind, name, spec } of resources) {
      if (kind === 'patternSet') {
        const starred = spec.patterns?.find((pattern) => pattern.includes('*'));
        if (starred !== undefined) this.starredSets.set(name, starred);
      } else if (kind === 'listener' || kind === 'cluster') {
        for (const { field, key, text } of textsOf(spec, [], ''))
          if (key === 'variable' && field.includes('claims')) this.claims.add(`var(${text})`);
      }
    }
  }

  /** The first pattern with a "*" that this text compares whole with an identity. */
  starIn({ field, key, text }: Text): string | undefined {
    if (key === 'exact' && field.includes('allowedNames') && text.includes('://'))
      return text.includes('*') ? text : undefined;
    if (key === 'exact' && isAccessIdentity(field)) return text.includes('*') ? text : undefined;
    if (!RULE_TEXT.test(key) || !/\*|-f/.test(text)) return undefined;
    const words = splitWords(text);
    for (const [at, word] of words.entries()) {
      const startsAcl = key === 'acls' ? at === 1 : /^!*\{$/.test(words[at - 1] ?? '');
      if (!startsAcl || !(IDENTITY.test(word) || this.claims.has(word))) continue;
      const end = words.indexOf('}', at);
      const star = this.starAmong(words.slice(at + 1, end < 0 ? undefined : end));
      if (star !== undefined) return star;
    }
    return undefined;
  }

  /** The words are an ACL's flags and patterns. */
  private starAmong(words: readonly string[]): string | undefined {
    if (words.includes('-m') && words[words.indexOf('-m') + 1] !== 'str') return undefined;
    const patterns = words.map((word, at) =>
      words[at - 1] === '-f' ? this.starredSets.get(word) : word,
    );
    return patterns.find((pattern) => pattern?.includes('*'));
  }
}

/** A warning for each, with its place. The resources must have passed their checks. */
export function findIdentityStars(resources: readonly Resource[]): string[] {
  const search = new Search(resources);
  const warnings: string[] = [];
  for (const resource of resources) {
    if (resource.kind !== 'listener' && resource.kind !== 'cluster') continue;
    for (const text of textsOf(resource.spec, [], '')) {
      const star = search.starIn(text);
      if (star === undefined) continue;
      const advice = text.key === 'exact' ? '"prefix" or "regex"' : '"-m beg" or "-m reg"';
      const warning = `warning: "${star}" is matched exactly, so its "*" is no wildcard; use ${advice}`;
      warnings.push(describeRejection(rejectionOf(resource, new FieldError(text.field, warning))));
    }
  }
  return warnings;
}
