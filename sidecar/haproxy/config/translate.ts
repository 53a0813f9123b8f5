// Reads haproxy.cfg files, section by section, into the resources of the one model.
import { messageOf } from '../../base/diagnostics.js';
import { once } from '../../base/once.js';
import type { Mode } from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { featureKeywords, featureSections } from './features/index.js';
import type { Global } from './gathered/global.js';
import { globalKeywords, newGlobal } from './global.js';
import { Repeats } from './global/repeats.js';
import { proxyStateKeywords } from './global/server-state.js';
import { balanceKeywords } from './keywords/balance.js';
import { bindKeywords } from './keywords/binds.js';
import { CHECK_SECTIONS, checkKeywords } from './keywords/checks.js';
import { generalKeywords } from './keywords/general.js';
import { ruleKeywords } from './keywords/rules.js';
import { serverKeywords } from './keywords/servers.js';
import { transportKeywords } from './keywords/transport.js';
import { launch } from './launch.js';
import { LineWords, linesOf, note, SECTION_NAMES, textOf, type Line } from './lines.js';
import { LOG_SECTIONS, logKeywords, newProxyLog } from './logs.js';
import { shareOverlappingBinds } from './overlapping-binds.js';
import { patternSetsOf } from './pattern-files.js';
import { peerSection } from './peers.js';
import { ignoredKeyword, ignoresSurplus, RuleOrder } from './placement.js';
import type {
  Inherited,
  Keywords,
  LineSite,
  Proxy,
  ProxySite,
  SectionKind,
  Whole,
} from './proxy.js';
import { errorSection } from './replies.js';
import { finishReverseHttp } from './reverse.js';
import { reviewProxies, reviewProxy } from './review.js';
import { impliedResolvers, resolverSection } from './resolvers.js';
import { clusterOf, resourcesOf } from './resources.js';
import { tableKeywords, withServerColumns } from './tables.js';
import { storeSection } from './tls/global.js';
import { certificateKeywords } from './tls/lists.js';
import { userSection } from './users.js';
import { takeKeyword } from './values.js';

export const proxyKeywords = once((): Keywords<ProxySite> => ({
  // HAProxy 2.6 still takes it, and has only one process too.
  'bind-process': null,
  ...generalKeywords,
  ...ruleKeywords,
  ...balanceKeywords,
  ...bindKeywords,
  ...certificateKeywords,
  ...serverKeywords,
  ...proxyStateKeywords,
  ...transportKeywords,
  ...logKeywords,
  ...checkKeywords,
  ...tableKeywords,
  ...featureKeywords(),
}));
export const sectionKinds = once((): Record<string, SectionKind> => ({
  'crt-store': storeSection,
  'http-errors': errorSection,
  peers: peerSection,
  resolvers: resolverSection,
  userlist: userSection,
  ...LOG_SECTIONS,
  ...CHECK_SECTIONS,
  ...featureSections(),
}));

const PROXY_KINDS = ['defaults', 'frontend', 'backend', 'listen'] as const;

interface Section {
  readonly header: Line;
  readonly lines: Line[];
}

export interface Translation {
  readonly resources: Resource[];
  readonly notices: string[];
  readonly global: Global;
  /** The cluster of an empty backend that inherits from named defaults; undefined if there are none such. */
  newCluster(name: string, defaults: string, mode?: Mode): Resource | undefined;
}

function newProxy(kind: Proxy['kind'], name: string, place: string, defaults: Proxy | null): Proxy {
  const blank: Inherited = {
    mode: 'tcp',
    listener: {},
    cluster: {},
    server: {},
    times: {},
    options: {},
    disabled: false,
    pages: new Map(),
    log: newProxyLog(),
    balancing: {},
    features: {},
  };
  const usualLimit = launch()?.frontendLimit;
  if (usualLimit !== undefined) blank.listener.maxConnections = usualLimit;
  const settings = structuredClone(defaults?.settings ?? blank);
  return {
    kind,
    name,
    place,
    id: 0,
    defaults,
    settings,
    rules: {},
    binds: [],
    switches: [],
    filters: [],
    servers: [],
  };
}

class Translator {
  readonly whole: Whole;
  readonly defaults: Proxy[] = [];
  private readonly repeats = new Repeats();
  private readonly usedBy = new Map<Proxy, 'name' | 'last'>();

  constructor(problems: string[]) {
    this.whole = {
      global: newGlobal(),
      errorSections: new Map(),
      proxies: [],
      notices: [],
      withoutEffect: new Set(),
      problems,
      finishers: [],
    };
  }

  /** Global keywords are read at once, since they can set variables for the lines that follow. */
  split(file: string, text: string): Section[] {
    const { global, problems, notices } = this.whole;
    const sections: Section[] = [];
    const sectionNames = [...SECTION_NAMES, ...Object.keys(sectionKinds())];
    for (const line of linesOf(file, text, global.env, problems, notices, sectionNames)) {
      const section = sections.at(-1);
      if (sectionNames.includes(line.words[0])) sections.push({ header: line, lines: [] });
      else if (section === undefined)
        problems.push(`${line.place}  "${line.words[0]}" stands before any section`);
      else if (section.header.words[0] === 'global') this.readGlobal(line);
      else section.lines.push(line);
    }
    return sections;
  }

  private readGlobal(line: Line): void {
    const repeat = this.repeats.follow(line.words[0], line.place);
    if (repeat === undefined) this.readLines([line], globalKeywords());
    else this.whole.notices.push(`${line.place}  ${repeat}`);
  }

  /** Flags that stand for global keywords come after the files, and so prevail. */
  readFlags(): void {
    this.readLines(launch()?.globalLines ?? [], globalKeywords());
  }

  /** Proxies come last, since they may name a section that stands after them. */
  read(sections: readonly Section[]): void {
    const { whole } = this;
    const kindOf = ({ header }: Section): Proxy['kind'] | undefined =>
      PROXY_KINDS.find((one) => one === header.words[0]);
    for (const { header, lines } of sections.filter((one) => kindOf(one) === undefined)) {
      this.attempt(header, (words) => {
        const name = words.take('the kind');
        if (name === 'global') return;
        if (!Object.hasOwn(sectionKinds(), name))
          throw new Error(`${name} sections are not supported`);
        this.readLines(lines, sectionKinds()[name](words, { whole, place: header.place }));
      });
    }
    for (const section of sections) {
      const kind = kindOf(section);
      if (kind === undefined) continue;
      this.attempt(section.header, (words) => {
        this.readProxy(this.openProxy(kind, words, section.header.place), section.lines);
      });
    }
    reviewProxies(this.defaults, whole);
  }

  private readProxy(proxy: Proxy, lines: readonly Line[]): void {
    const order = new RuleOrder();
    for (const line of lines) {
      this.attempt(line, (words) => {
        const ignored = ignoredKeyword(proxy.kind, line.words);
        if (ignored !== undefined) {
          words.warnings.push(`"${ignored}" has no effect in a ${proxy.kind}`);
          return void words.takeRest();
        }
        const disorder = order.follow(line.words);
        if (disorder !== undefined) words.warnings.push(disorder);
        this.apply(words, proxyKeywords(), { proxy, whole: this.whole, place: line.place });
        if (ignoresSurplus(line.words)) this.passOverRest(words, line.place);
      });
    }
    reviewProxy(proxy, lines, this.whole);
  }

  private passOverRest(words: Words, place: string): void {
    const { length } = words.takeRest();
    // The words are not shown, since they may be the end of a password.
    if (length > 0) this.whole.notices.push(note(place, `words passed over at the end: ${length}`));
  }

  private openProxy(kind: Proxy['kind'], words: Words, place: string): Proxy {
    words.take('the kind');
    const nameless = kind === 'defaults' && ['from', undefined].includes(words.rest()[0]);
    const name = nameless ? '' : textOf(words.take("the section's name"));
    if (kind !== 'defaults' && !/^[\w.:-]*$/.test(name))
      throw new Error(`a name has only letters, digits and "-_.:", unlike "${name}"`);
    const parentName = words.accept('from') ? words.take('the name of the defaults') : null;
    if (parentName === null && (kind === 'backend' || kind === 'defaults'))
      this.passOverRest(words, place);
    const last = kind === 'defaults' ? undefined : this.defaults.at(-1);
    const defaults =
      parentName === null ? last : this.defaults.findLast((one) => one.name === parentName);
    if (parentName !== null && defaults === undefined)
      throw new Error(`there is no defaults section "${parentName}"`);
    if (defaults !== undefined)
      this.noteUse(defaults, parentName === null ? 'last' : 'name', place);
    if (defaults !== undefined) this.checkInheritedRules(kind, defaults);
    const proxy = newProxy(kind, name, place, defaults ?? null);
    if (kind === 'defaults') this.defaults.push(proxy);
    else this.whole.proxies.push(proxy);
    return proxy;
  }

  private noteUse(defaults: Proxy, way: 'name' | 'last', place: string): void {
    const warn = (text: string): unknown => this.whole.notices.push(`${place}  ${text}`);
    const { name } = defaults;
    if (way === 'name' && this.defaults.filter((one) => one.name === name).length > 1)
      warn(`several defaults sections are named "${name}"; the last is taken`);
    if ((this.usedBy.get(defaults) ?? way) !== way)
      warn(`the defaults "${name}" serve one section by name, and another by standing last`);
    this.usedBy.set(defaults, way);
  }

  private checkInheritedRules(kind: Proxy['kind'], defaults: Proxy): void {
    const lists = Object.keys(defaults.rules);
    // ACLs alone may serve any proxy, though not other defaults.
    const hasRules = lists.some((list) => list !== 'acls' || kind === 'defaults');
    if (!hasRules) return;
    const users = this.whole.proxies.filter((proxy) => proxy.defaults === defaults);
    const hasOneSide = kind === 'frontend' || kind === 'backend';
    if (!hasOneSide || users.some((user) => user.kind !== kind))
      throw new Error('defaults that have rules can serve only frontends, or only backends');
  }

  private readLines(lines: readonly Line[], table: Keywords<LineSite>): void {
    const { whole } = this;
    for (const line of lines)
      this.attempt(line, (words) => this.apply(words, table, { whole, place: line.place }));
  }

  private apply<S>(words: Words, table: Keywords<S>, site: S): void {
    const [name, keyword] = takeKeyword(table, words);
    if (keyword !== null) return void keyword(words, site);
    this.whole.withoutEffect.add(name);
    words.takeRest();
  }

  private attempt({ words: all, place }: Line, work: (words: LineWords) => void): void {
    const words = new LineWords(all);
    try {
      work(words);
      if (words.rest().length > 0) throw new Error(`unexpected "${words.rest()[0]}"`);
    } catch (error) {
      this.whole.problems.push(`${place}  ${messageOf(error)}`);
    }
    for (const warning of words.warnings) this.whole.notices.push(`${place}  ${warning}`);
  }
}

/** Adds every fault that it finds to `problems`. */
export function translate(
  files: readonly { file: string; text: string }[],
  problems: string[],
): Translation {
  const translator = new Translator(problems);
  const { whole } = translator;
  const { global, notices, withoutEffect } = whole;
  const sections = files.flatMap(({ file, text }) => translator.split(file, text));
  translator.readFlags();
  translator.read(sections);
  shareOverlappingBinds(whole);
  finishReverseHttp(whole);
  const resources = [...whole.finishers, () => resourcesOf(whole)].flatMap((finish) => {
    try {
      return finish();
    } catch (error) {
      problems.push(messageOf(error));
      return [];
    }
  });
  if (withoutEffect.size > 0)
    notices.push(`accepted, and without effect here: ${[...withoutEffect].join(', ')}`);
  const newCluster: Translation['newCluster'] = (name, from, mode) => {
    const defaults = translator.defaults.findLast((one) => one.name === from);
    if (defaults === undefined) return undefined;
    if (mode === undefined && !defaults.settings.hasMode)
      throw new Error('Mode is required, as these defaults have none.');
    const proxy = newProxy('backend', name, defaults.place, defaults);
    proxy.settings.mode = mode ?? proxy.settings.mode;
    return clusterOf(proxy, [], whole);
  };
  return {
    resources: [
      ...patternSetsOf(resources, whole),
      ...impliedResolvers(resources),
      ...withServerColumns(resources),
    ],
    notices,
    global,
    newCluster,
  };
}
