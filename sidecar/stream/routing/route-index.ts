// Narrows a long list of routes to those that a host and a path could match. Their own tests decide.
import { canonicalHost, withoutPort } from '../../net/host-name.js';
import type { RuleContext } from '../../rules/context.js';
import { AffixTree } from './affix-tree.js';

export interface RouteKeys {
  readonly hosts?: readonly string[];
  readonly path?: string;
  readonly pathPrefix?: string;
}

/** Up to this many routes, trying each is as fast as a lookup. */
export const FEW_ROUTES = 4;

/** Places in the listener's list of routes, in rising order. */
type Places = number[];

/** The routes of one host pattern. */
class Site {
  private few: Places = [];
  private byPath: { exact: Map<string, Places>; prefixes: AffixTree<Places> } | null = null;

  add(place: number, routes: readonly RouteKeys[]): void {
    if (this.byPath === null && this.few.length < FEW_ROUTES) {
      this.few = this.few.concat(place);
      return;
    }
    this.byPath ??= { exact: new Map(), prefixes: new AffixTree('start') };
    const { exact, prefixes } = this.byPath;
    for (const one of [...this.few.splice(0), place]) {
      const { path, pathPrefix = '' } = routes[one];
      if (path === undefined) prefixes.obtain(pathPrefix, () => []).push(one);
      else if (exact.has(path)) exact.get(path)?.push(one);
      else exact.set(path, [one]);
    }
  }

  collect(path: string, found: Places[]): void {
    if (this.byPath === null) return void found.push(this.few);
    const exact = this.byPath.exact.get(path);
    if (exact !== undefined) found.push(exact);
    this.byPath.prefixes.collect(path, found);
  }
}

/** The first place in any of the lists that is not before `from`; Infinity if there is none. */
export function nextPlace(lists: readonly Places[], from: number): number {
  let best = Infinity;
  for (let i = 0; i < lists.length; i++) {
    const places = lists[i];
    let low = 0;
    let high = places.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (places[middle] < from) low = middle + 1;
      else high = middle;
    }
    if (low < places.length && places[low] < best) best = places[low];
  }
  return best;
}

export class RouteIndex {
  private readonly anyHost = new Site();
  private readonly exact = new Map<string, Site>();
  private readonly prefixes = new AffixTree<Site>('start');
  private readonly suffixes = new AffixTree<Site>('end');
  private hasHosts = false;

  constructor(
    private readonly routes: readonly RouteKeys[],
    private readonly hostOf: (context: RuleContext) => string,
  ) {}

  /** Call it for each route, in order. */
  add(place: number): void {
    const { hosts = [] } = this.routes[place];
    if (hosts.length === 0) this.anyHost.add(place, this.routes);
    for (const host of hosts) this.siteOf(canonicalHost(host)).add(place, this.routes);
  }

  /** Every route that the stream can match is in one of these lists. */
  candidates(context: RuleContext): Places[] {
    const sites = [this.anyHost];
    if (this.hasHosts) {
      const sent = this.hostOf(context);
      const authority = canonicalHost(sent);
      const host = withoutPort(authority);
      this.prefixes.collect(authority, sites);
      // The prefix of a literal host may reach into what the canonical spelling leaves out.
      if (sent.length > authority.length) this.prefixes.collect(sent.toLowerCase(), sites);
      this.collectSites(authority, sites);
      if (host.length < authority.length) this.collectSites(host, sites);
    }
    const path = context.request?.path || '/';
    const found: Places[] = [];
    for (let i = 0; i < sites.length; i++) sites[i].collect(path, found);
    return found;
  }

  private collectSites(host: string, sites: Site[]): void {
    const site = this.exact.get(host);
    if (site !== undefined) sites.push(site);
    this.suffixes.collect(host, sites);
  }

  private siteOf(pattern: string): Site {
    if (pattern === '*') return this.anyHost;
    this.hasHosts = true;
    if (pattern.endsWith('*')) return this.prefixes.obtain(pattern.slice(0, -1), () => new Site());
    if (pattern.startsWith('*')) return this.suffixes.obtain(pattern.slice(1), () => new Site());
    const site = this.exact.get(pattern) ?? new Site();
    this.exact.set(pattern, site);
    return site;
  }
}
