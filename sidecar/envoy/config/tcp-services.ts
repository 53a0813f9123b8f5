// Envoy's network filters that answer by themselves: echo and direct_response.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { utf8Of } from './site.js';

const ECHO = 'filters.network.echo.Echo';
const DIRECT_RESPONSE = 'filters.network.direct_response.Config';

/** Undefined for a filter of another type. */
export function tcpServiceOf(config: Part): spec.Listener | undefined {
  if (config.type !== ECHO && config.type !== DIRECT_RESPONSE) return undefined;
  const response = config.part('response');
  const tcpService = config.type === ECHO ? { echo: true } : { text: response && utf8Of(response) };
  return { mode: 'tcp', filters: [{ tcpService }] };
}
