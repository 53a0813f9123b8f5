// What the keywords of `defaults`, `frontend`, `backend` and `listen` gather, and ways to define them.
import type * as spec from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import type { Balancing, ProxyChecks } from './gathered/backend.js';
import type { Global } from './gathered/global.js';
import type { ProxyLog } from './gathered/logs.js';
import type { Placed } from './gathered/placed.js';

export type { Placed };

export const RULE_LISTS = {
  acl: 'acls',
  'tcp-request connection': 'tcpRequestConnection',
  'tcp-request session': 'tcpRequestSession',
  'tcp-request content': 'tcpRequestContent',
  'tcp-response content': 'tcpResponseContent',
  'http-request': 'httpRequest',
  'http-response': 'httpResponse',
  'http-after-response': 'httpAfterResponse',
} as const;

export type RuleList = (typeof RULE_LISTS)[keyof typeof RULE_LISTS];

/** By status: the arguments of a `return`, of which none at all means "send nothing". */
export type Pages = Map<number, string[]>;

/** What a section takes over from its defaults. */
export interface Inherited {
  mode: spec.Mode;
  /** A `mode` line has said so. */
  hasMode?: boolean;
  /** Fields that go into the resources as they are. */
  listener: spec.Listener;
  cluster: spec.Cluster;
  server: spec.Server;
  times: Record<string, number | undefined>;
  /** Each `option` that is only on or off, by name. */
  options: Record<string, boolean | undefined>;
  disabled: boolean;
  backlog?: number;
  defaultBackend?: Placed<string>;
  monitorUri?: string;
  /** From `persist rdp-cookie`. */
  rdpCookie?: string;
  pages: Pages;
  log: ProxyLog;
  balancing: Balancing;
  features: Record<string, unknown>;
  checks?: ProxyChecks;
}

export interface Proxy {
  readonly kind: 'defaults' | 'frontend' | 'backend' | 'listen';
  readonly name: string;
  readonly place: string;
  id: number;
  hasTable?: boolean;
  /** Those of its own keywords that hold only for HTTP. */
  httpKeywords?: Placed<string>[];
  readonly defaults: Proxy | null;
  readonly settings: Inherited;
  /** Beside the rule sets: lines of other keywords that become rules, or fields like them. */
  readonly rules: Partial<
    Record<
      | RuleList
      | 'redirects'
      | 'monitorFailures'
      | 'useServer'
      | 'stick'
      | 'forces'
      | 'forcesPersistence'
      | 'ignoresPersistence',
      Placed<string>[]
    >
  >;
  readonly binds: Placed<spec.Bind>[];
  readonly switches: Placed<{ backend: string; condition: string }>[];
  /** Those of a `listen` are its listener's. */
  readonly filters: Placed<spec.Filter>[];
  readonly servers: Placed<spec.Server>[];
}

/** What all sections of a configuration share. */
export interface Whole {
  readonly global: Global;
  readonly errorSections: Map<string, Pages>;
  readonly proxies: Proxy[];
  readonly notices: string[];
  /** The keywords met so far that were accepted without effect. */
  readonly withoutEffect: Set<string>;
  readonly problems: string[];
  /** Each is called once every section has been read. */
  readonly finishers: (() => Resource[])[];
}

/** Null marks a keyword that is accepted, and has no effect on traffic here. */
export type Keywords<C> = Record<string, ((words: Words, context: C) => unknown) | null>;

export interface LineSite {
  readonly whole: Whole;
  readonly place: string;
}

/** A kind of section other than a proxy: reads the rest of its header, and gives the keywords of its lines. */
export type SectionKind = (header: Words, site: LineSite) => Keywords<LineSite>;

export interface ProxySite extends LineSite {
  readonly proxy: Proxy;
}

export type ProxyKeyword = (words: Words, site: ProxySite) => unknown;

export function only(kinds: readonly Proxy['kind'][], keyword: ProxyKeyword): ProxyKeyword {
  return (words, site) => {
    if (!kinds.includes(site.proxy.kind))
      throw new Error(`this keyword has no place in a ${site.proxy.kind} section`);
    keyword(words, site);
  };
}

/** With a side, HAProxy ignores it in a section of the other, and says so. */
export function setting(
  set: (settings: Inherited, words: Words) => unknown,
  side?: 'frontend' | 'backend',
): ProxyKeyword {
  return (words, { proxy: { kind, settings }, place, whole }) => {
    if (side !== undefined && kind !== side && kind.endsWith('end'))
      whole.notices.push(`${place}  this line has no effect in a ${kind}`);
    set(settings, words);
  };
}

/** `option NAME`, with its `no` and `default` forms. */
export function switches(names: readonly string[]): Keywords<ProxySite> {
  const forms = { option: true, 'no option': false, 'default option': undefined };
  return Object.fromEntries(
    names.flatMap((name) =>
      Object.entries(forms).map(([form, value]) => [
        `${form} ${name}`,
        setting(({ options }) => (options[name] = value)),
      ]),
    ),
  );
}
