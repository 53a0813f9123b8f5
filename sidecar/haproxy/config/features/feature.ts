// All that haproxy.cfg has for one filter or service.
import type { Check, Filter, Protocol } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import type { Keywords, LineSite, Proxy, ProxySite, SectionKind, Whole } from '../proxy.js';

/** A certificate as a line of a crt-list or a crt-store gives it. */
export interface CertificateLine {
  /** That of its secret. */
  readonly name: string;
  readonly path: string;
  readonly keyPath: string | undefined;
}

/** Options of such a line, of which each takes one value. */
export interface SourceKeywords {
  /** The option that chooses this source of certificates. */
  readonly keyword: string;
  /** Those that may stand only beside it. */
  readonly options: readonly string[];
  /** Makes the secret, and gives its name. */
  load(certificate: CertificateLine, values: ReadonlyMap<string, string>, site: LineSite): string;
}

/** It may keep what it gathers under its own name in `proxy.settings.features`, which defaults hand down, and in `global.features`. */
export interface Feature {
  readonly proxyKeywords?: Keywords<ProxySite>;
  readonly globalKeywords?: Keywords<LineSite>;
  readonly sections?: Record<string, SectionKind>;
  /** By the word after a server's `proto`. */
  readonly serverProtocols?: Record<string, Protocol>;
  /** By the word after `filter`. What it returns joins `proxy.filters`. */
  readonly filters?: Record<string, (words: Words, site: ProxySite) => Filter>;
  readonly certificateSource?: SourceKeywords;
  /** Health checks that take no arguments, by the word after `option`, or after a `healthcheck` section's `type`. */
  readonly checks?: Record<string, () => Check>;
  /** Words for `mode` that only a backend can have. Such a backend is one of TCP. */
  readonly backendModes?: readonly string[];
  /** Runs for each proxy once every line is read. It may change the proxy's filters and rules. */
  finish?(proxy: Proxy, whole: Whole): void;
}
