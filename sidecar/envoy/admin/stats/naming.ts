// What a bootstrap's stats_config says: which statistics there are, and what their tags are called.
import { Regex } from '../../../base/regex.js';
import type { Part } from '../../config/part.js';
import type { Message } from '../../config/schema.js';
import { partOf } from '../upstreams.js';

type Test = (name: string) => boolean;

function testOf(pattern: Part): Test {
  const regex = pattern.part('safe_regex')?.text('regex');
  if (regex !== undefined) {
    const compiled = new Regex(regex);
    return (name) => compiled.matchesWhole(name);
  }
  const fold = (text: string): string => (pattern.flag('ignore_case') ? text.toLowerCase() : text);
  const kind = pattern.which('prefix', 'suffix', 'contains') ?? 'exact';
  const text = fold(pattern.text(kind) ?? '');
  if (kind === 'prefix') return (name) => fold(name).startsWith(text);
  if (kind === 'suffix') return (name) => fold(name).endsWith(text);
  if (kind === 'contains') return (name) => fold(name).includes(text);
  return (name) => fold(name) === text;
}

function matcherOf(matcher: Part | undefined): Test {
  if (matcher?.flag('reject_all')) return () => false;
  const included = matcher?.part('inclusion_list');
  const tests = (included ?? matcher?.part('exclusion_list'))?.parts('patterns').map(testOf) ?? [];
  return (name) => tests.some((test) => test(name)) === (included !== undefined);
}

export class Naming {
  readonly includes: Test;
  /** Every statistic has these. */
  readonly fixedTags: Record<string, string> = {};
  private readonly given = new Set<string>();

  constructor(bootstrap: Message) {
    const config = partOf(bootstrap).part('stats_config');
    this.includes = matcherOf(config?.part('stats_matcher'));
    for (const tag of config?.parts('stats_tags') ?? []) {
      const name = tag.text('tag_name') ?? '';
      const value = tag.text('fixed_value');
      if (value === undefined) this.given.add(name);
      else this.fixedTags[name] = value;
    }
  }

  /** Istio has tags of its own in place of Envoy's usual ones, with the same names less "envoy.". */
  hasOwnTag(name: string): boolean {
    return this.given.has(name);
  }

  tag(name: string): string {
    return this.hasOwnTag(name) ? name : `envoy.${name}`;
  }
}
