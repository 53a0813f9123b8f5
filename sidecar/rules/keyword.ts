// A keyword is data and a compile step, so that parsing, errors and the reference come from one place.
import { didYouMean } from '../base/suggest.js';
import type { Filter } from '../model/generated/types.js';
import type { Direction, Phase, RuleContext, Site, Step } from './context.js';
import { ADDED_FEATURES } from './features/added.js';
import type { RuleFeature } from './features/feature.js';
import type { Sample, SampleType } from './sample.js';

export interface Keyword {
  /**
   * The name, and then any others. One like "js.*" claims the whole family of names with that prefix. To tell them
   * apart, an action has `site.action`, and a fetch or converter has `site.keyword`; both include the prefix.
   */
  readonly names: readonly string[];
  /** For fetches and converters it also sets how many there may be, as in "name[,occurrence]", or "[argument...]" for any number. */
  readonly args: string;
  readonly summary: string;
}

export type Read = (context: RuleContext) => Sample | undefined;
export type ReadAll = (context: RuleContext) => readonly Sample[];

export interface Fetch extends Keyword {
  readonly type: SampleType;
  /** It has no sample before there is a response. */
  readonly needsResponse?: boolean;
  /** It has no sample in a TCP session. */
  readonly needsHttp?: boolean;
  /** It reads nothing of a stream, so it can be used where there is none. */
  readonly standalone?: boolean;
  /** It reveals something of this machine, so only the sidecar's own files may use it. */
  readonly local?: boolean;
  /** `all` gives every occurrence, for a condition to try in turn. */
  compile(args: readonly string[], site: Site): Read | { one: Read; all: ReadAll };
}

export type Convert = (sample: Sample, context: RuleContext) => Sample | undefined;

export interface Converter extends Keyword {
  /** "same" is the type of its input. */
  readonly type: SampleType | 'same';
  /** What its input is cast to, if some types cannot be. */
  readonly input?: 'int' | 'ip';
  compile(args: readonly string[], site: Site): Convert;
}

type ConverterMaker<T> = (
  name: string,
  args: string,
  type: Converter['type'],
  summary: string,
  compile: (
    args: readonly string[],
    site: Site,
  ) => (input: T, context: RuleContext) => Sample | undefined,
) => Converter;

/** Makes converters that cast their input first. */
export function convertersOn<T>(cast: (sample: Sample) => T): ConverterMaker<T> {
  return (name, args, type, summary, compile) => ({
    names: [name],
    args,
    type,
    summary,
    compile(given, site) {
      const convert = compile(given, site);
      return (sample, context) => convert(cast(sample), context);
    },
  });
}

/** The words of a rule, taken one at a time. */
export class Words {
  private next = 0;

  constructor(private words: readonly string[]) {}

  /** Nothing is left but, perhaps, the condition. */
  get atCondition(): boolean {
    return this.next === this.words.length || ['if', 'unless'].includes(this.words[this.next]);
  }

  take(what: string): string {
    if (this.next === this.words.length) throw new Error(`${what} is missing`);
    return this.words[this.next++];
  }

  /** Takes the next word if it is this one. */
  accept(word: string): boolean {
    if (this.words[this.next] !== word) return false;
    this.next++;
    return true;
  }

  /** Makes two words of a next one like `name(argument)`. */
  splitArgument(): void {
    const parts = /^([\w-]+)\((.*)\)$/.exec(this.words[this.next] ?? '');
    if (parts !== null) this.words = this.words.toSpliced(this.next, 1, parts[1], parts[2]);
  }

  takeRest(): string[] {
    return this.rest().map(() => this.take(''));
  }

  rest(): readonly string[] {
    return this.words.slice(this.next);
  }
}

/** The message that a phase is about. */
export function directionOf(phase: Phase): Direction {
  return phase.includes('response') ? 'response' : 'request';
}

export interface ActionSite extends Site {
  /** "head" says that the text goes into a message's head. */
  format(text: string, use?: 'head'): (context: RuleContext) => string;
  expression(text: string): Read;
  /** The rule set, as logs name it: "tcp-req-cont", "http-res". */
  readonly origin: string;
  /** Adds a slot for captures, and returns its number. Null where there can be none. */
  readonly addCapture: ((direction: Direction, length: number) => number) | null;
  /** Those of its listener or cluster. */
  readonly filters: readonly Filter[];
  /** The action's name, as the rule has it. */
  readonly action: string;
  /** The arguments in brackets after the action's name. */
  readonly args: readonly string[];
  /** Names the rule in logs and spans. */
  readonly label: string;
}

export interface Action extends Keyword {
  readonly phases: readonly Phase[];
  /** It is accepted so that a haproxy.cfg runs, and changes nothing. */
  readonly inert?: boolean;
  /**
   * To wait for something asynchronous, a step notes it in a WeakMap by context, sets `state.deadline` to its timeout or
   * to Infinity, and returns `Outcome.Wait`. It is run again at `context.wake()`, at the deadline, and whenever payload
   * comes; when it is done, it puts the earlier deadline back. `do-resolve` is an example. Nothing can wait in the
   * phases `process`, `connection` and `after-response`.
   */
  compile(words: Words, site: ActionSite): Step;
}

function familyOf(name: string): string {
  return name.replace(/\..+/, '.*');
}

export class KeywordTable<K extends Keyword> {
  private known: Map<string, K> | null = null;

  /** `addedBy` picks this table's keywords from those of an extension. */
  constructor(
    private readonly noun: string,
    private readonly builtIn: readonly K[],
    private readonly addedBy?: (feature: RuleFeature) => readonly K[],
  ) {}

  get keywords(): readonly K[] {
    const { builtIn, addedBy } = this;
    if (addedBy === undefined) return builtIn;
    return [...builtIn, ...ADDED_FEATURES.flatMap((load) => addedBy(load()))];
  }

  /** It is made at its first use, since an extension's keywords import this module. */
  private get byName(): Map<string, K> {
    return (this.known ??= new Map(
      this.keywords.flatMap((keyword) => keyword.names.map((name) => [name, keyword])),
    ));
  }

  has(name: string): boolean {
    return this.byName.has(name) || this.byName.has(familyOf(name));
  }

  /** A name that ends in N stands for any number there. */
  get(name: string): K {
    const keyword =
      this.byName.get(name) ??
      this.byName.get(name.replace(/(?<!\d)\d+$/, 'N')) ??
      this.byName.get(familyOf(name));
    if (keyword !== undefined) return keyword;
    throw new Error(
      `unknown or unsupported ${this.noun} "${name}"${didYouMean(name, this.byName.keys())}`,
    );
  }
}

export function checkArity({ names, args: usage }: Keyword, args: readonly string[]): void {
  const count = (text: string): number => text.match(/[\w-]+/g)?.length ?? 0;
  const most = usage.endsWith('...]') ? Infinity : count(usage);
  if (args.length >= count(usage.split('[')[0]) && args.length <= most) return;
  throw new Error(usage === '' ? `${names[0]} takes no arguments` : `write ${names[0]}(${usage})`);
}
