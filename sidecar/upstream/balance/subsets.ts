// A cluster's servers grouped by their labels, so that a stream can ask for those of some values.
import { isMapping } from '../../model/json.js';
import type { SubsetFallback } from '../../model/generated/types.js';
import { labelKeyOf, labelValueOf, splitLabel, type LabelMap } from '../../model/labels.js';
import type { Server } from '../server.js';
import type { BalanceSettings } from './balancer.js';
import { Tiers } from './tiers.js';

/** Of one selector. Only a server with several labels of one key is in more than one. */
const MAX_SUBSETS_OF_SERVER = 1024;

export interface SelectorSettings {
  readonly keys: readonly string[];
  /** Null leaves it to the cluster's. */
  readonly fallback: SubsetFallback | null;
  readonly fallbackKeys: readonly string[] | null;
  readonly singleServer: boolean;
}

export interface SubsetSettings {
  readonly selectors: readonly SelectorSettings[];
  readonly fallback: SubsetFallback;
  readonly defaultLabels: readonly string[];
  readonly anyAsLastResort: boolean;
  readonly ignoresOtherKeys: boolean;
  readonly variantsKey: string | null;
}

type Choose = (tiers: Tiers) => Server | null;

interface Subset {
  readonly tiers: Tiers;
  readonly servers: Set<Server>;
}

/** Each way to give every key one of the values that the server has for it. */
function valuesOf({ settings }: Server, keys: readonly string[]): string[][] {
  const labels = settings.labels.map(splitLabel);
  let rows: string[][] = [[]];
  for (const key of keys) {
    const values = labels.filter(([own]) => own === key).map(([, value]) => value);
    rows = rows.flatMap((row) => values.map((value) => [...row, value]));
    rows = rows.slice(0, MAX_SUBSETS_OF_SERVER);
  }
  return rows;
}

function nameOf(selector: number, values: readonly (string | undefined)[]): string {
  return selector + JSON.stringify(values);
}

function only(labels: LabelMap, keys: readonly string[]): LabelMap {
  return new Map([...labels].filter(([key]) => keys.includes(key)));
}

function parseList(text: string): unknown[] | null {
  try {
    const list: unknown = JSON.parse(text);
    return Array.isArray(list) ? list : null;
  } catch {
    return null;
  }
}

/** The sets of labels to try in turn. */
function variantsOf(labels: LabelMap, key: string, text: string): LabelMap[] {
  const common = [...labels].filter(([own]) => own !== key);
  const list = parseList(text);
  if (list === null || list.length === 0) return [new Map(common)];
  return list.filter(isMapping).map((values) => {
    const variant = new Map(common);
    for (const [own, value] of Object.entries(values))
      variant.set(labelKeyOf(own), labelValueOf(value));
    return variant;
  });
}

export class Subsets {
  private readonly subsets = new Map<string, Subset>();
  /** For each server, the names of the subsets that it is in, and the labels that put it there. */
  private readonly members = new Map<Server, { labels: readonly string[]; names: string[] }>();
  private readonly usual: Tiers;

  constructor(
    private readonly settings: SubsetSettings,
    private readonly balance: BalanceSettings,
    private readonly zone: string,
    /** It has every server, and is kept by the cluster. */
    private readonly all: Tiers,
  ) {
    this.usual = new Tiers(balance, zone);
  }

  place(server: Server): void {
    const { labels } = server.settings;
    let member = this.members.get(server);
    if (member?.labels !== labels) {
      const names = this.settings.selectors.flatMap(({ keys }, index) =>
        valuesOf(server, keys).map((values) => nameOf(index, values)),
      );
      for (const name of member?.names ?? []) if (!names.includes(name)) this.leave(server, name);
      member = { labels, names };
      this.members.set(server, member);
    }
    for (const name of member.names) this.join(server, name);
    const { defaultLabels } = this.settings;
    if (defaultLabels.length === 0) return;
    if (defaultLabels.every((label) => labels.includes(label))) this.usual.place(server);
    else this.usual.remove(server);
  }

  remove(server: Server): void {
    for (const name of this.members.get(server)?.names ?? []) this.leave(server, name);
    this.members.delete(server);
    this.usual.remove(server);
  }

  /** `choose` takes a server from whichever subset the labels lead to. */
  pick(labels: LabelMap, choose: Choose): Server | null {
    const key = this.settings.variantsKey;
    const text = key === null ? undefined : labels.get(key);
    if (key === null || text === undefined) return this.pickBy(labels, choose);
    for (const variant of variantsOf(labels, key, text)) {
      const server = this.pickBy(variant, choose);
      if (server !== null) return server;
    }
    return null;
  }

  private pickBy(labels: LabelMap, choose: Choose): Server | null {
    const { selectors, fallback, anyAsLastResort } = this.settings;
    const index = this.selectorFor(labels);
    if (index >= 0) {
      const selector = selectors[index];
      const values = selector.keys.map((key) => labels.get(key));
      const subset = this.subsets.get(nameOf(index, values));
      if (subset !== undefined)
        return selector.singleServer ? this.firstOf(subset) : choose(subset.tiers);
      if (selector.fallbackKeys !== null)
        return this.pickBy(only(labels, selector.fallbackKeys), choose);
      if (selector.fallback !== null) return this.fallBack(selector.fallback, choose);
    }
    const server = this.fallBack(fallback, choose);
    return server === null && anyAsLastResort && fallback !== 'none' ? choose(this.all) : server;
  }

  /** The first of those with the most keys, or -1. */
  private selectorFor(labels: LabelMap): number {
    const { selectors, ignoresOtherKeys } = this.settings;
    let best = -1;
    let most = ignoresOtherKeys ? 0 : labels.size - 1;
    for (const [index, { keys }] of selectors.entries()) {
      if (keys.length <= most || !keys.every((key) => labels.has(key))) continue;
      best = index;
      most = keys.length;
    }
    return best;
  }

  private fallBack(fallback: SubsetFallback, choose: Choose): Server | null {
    if (fallback === 'none') return null;
    const isUsual = fallback === 'default' && this.settings.defaultLabels.length > 0;
    return choose(isUsual ? this.usual : this.all);
  }

  private firstOf({ servers }: Subset): Server | null {
    let first: Server | null = null;
    for (const server of servers)
      if (server.isLastResort && server.settings.priority < (first?.settings.priority ?? Infinity))
        first = server;
    return first;
  }

  private join(server: Server, name: string): void {
    const subset = this.subsets.get(name) ?? {
      tiers: new Tiers(this.balance, this.zone),
      servers: new Set(),
    };
    this.subsets.set(name, subset);
    subset.servers.add(server);
    subset.tiers.place(server);
  }

  private leave(server: Server, name: string): void {
    const subset = this.subsets.get(name);
    subset?.servers.delete(server);
    subset?.tiers.remove(server);
    if (subset?.servers.size === 0) this.subsets.delete(name);
  }
}
