// The keywords on health checks.
import type { Cluster } from '../../../model/generated/types.js';
import type { Keywords, LineSite, Proxy, ProxySite, SectionKind, Whole } from '../proxy.js';

export type ProxyChecks = object;
export type GlobalChecks = object;
export const checkKeywords: Keywords<ProxySite> = {};
export const GLOBAL_CHECK_KEYWORDS: Keywords<LineSite> = {};
export const CHECK_SECTIONS: Record<string, SectionKind> = {};

export function checkingOf(_: Proxy, _whole: Whole): Cluster {
  return {};
}
