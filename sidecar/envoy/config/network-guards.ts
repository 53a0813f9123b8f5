// Envoy's network filters that decide who may connect.
import type { Access, AccessRule, Filter } from '../../model/generated/types.js';
import { networkAuthorizationOf } from './guards.js';
import type { Part } from './part.js';
import type { Site } from './site.js';
import { accessOf } from './rbac.js';

const RBAC = 'filters.network.rbac.RBAC';
const EXTERNAL = 'filters.network.ext_authz.ExtAuthz';
/** These are passed over, and in Envoy they tell RBAC of each command. */
const DATABASE = /^filters\.network\.(mongo|mysql)_proxy\./;

/** How a listener's tls_inspector waits for a hello. */
export interface Inspection {
  readonly timeout: number;
  readonly silence: 'allowed' | 'refused';
}

function asksServerName(rule: AccessRule): boolean {
  const { serverNames, texts = [], all = [], any = [], none = [] } = rule;
  if (texts.some(({ source }) => source === 'server_name')) return true;
  return serverNames !== undefined || [...all, ...any, ...none].some(asksServerName);
}

function helloOf(chain: Part, access: Access, inspection: Inspection | 'elsewhere'): Access {
  if (!access.policies?.some(({ rules }) => rules?.some(asksServerName))) return {};
  if (inspection === 'elsewhere')
    chain.refuse(
      'filters',
      "requested_server_name needs a tls_inspector among this listener's filters",
    );
  return {
    helloTimeout: inspection.timeout,
    allowSilence: inspection.silence === 'allowed' || undefined,
  };
}

/** `configs` are guards of `chain`. `inspection` is given if TLS may pass through it unopened. */
export function networkGuardsOf(
  chain: Part,
  configs: readonly Part[],
  inspection: Inspection | 'elsewhere' | undefined,
  site: Site,
): Filter[] {
  const types = chain.parts('filters').map((filter) => filter.part('typed_config')?.type ?? '');
  const layer = {
    name: 'network',
    skipsFilters: types.some((type) => DATABASE.test(type)),
  } as const;
  return configs.flatMap((config, index): Filter[] => {
    if (config.type !== RBAC && config.type !== EXTERNAL) config.unsupported();
    if (config.type === EXTERNAL) {
      const externalAuthorization = networkAuthorizationOf(config, site);
      return [{ name: `network.ext_authz.${index}`, externalAuthorization }];
    }
    const access = accessOf(config, layer, config.text('stat_prefix') ?? '');
    // What a connection is cannot change, and each update has it judged again.
    config.text('enforcement_type');
    if (access === undefined) return [];
    const hello = inspection && helloOf(chain, access, inspection);
    return [{ name: `network.rbac.${index}`, access: { ...access, ...hello } }];
  });
}
