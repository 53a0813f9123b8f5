// The settings of Envoy's router filter.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

function configOf(manager: Part): Part | undefined {
  const configs = manager.parts('http_filters').map((filter) => filter.part('typed_config'));
  return configs.find((config) => config?.type.endsWith('router.Router'));
}

/** The router is told to leave out the x-envoy-* fields that it may. */
export function isQuiet(manager: Part): boolean {
  return configOf(manager)?.flag('suppress_envoy_headers') === true;
}

export function routerOf(manager: Part): spec.Filter {
  const config = configOf(manager);
  config?.ignore('suppress_grpc_request_failure_code_stats');
  return {
    name: 'router',
    envoyRouter: {
      strictHeaders: optional(config?.texts('strict_check_headers') ?? []),
      respectExpectedTimeout: config?.flag('respect_expected_rq_timeout'),
    },
  };
}
