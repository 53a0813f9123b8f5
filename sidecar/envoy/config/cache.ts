// Envoy's cache filter, with its store in memory.
import type { Filter } from '../../model/generated/types.js';
import type { Use } from './filters.js';
import { optional } from './site.js';
import { textMatchOf } from './terms.js';

const SIMPLE = 'http.cache.simple_http_cache.SimpleHttpCacheConfig';

export function cacheOf({ config }: Use): Filter {
  if (config.flag('disabled')) {
    config.skip();
    return {};
  }
  const store = config.need('typed_config');
  if (store.type !== SIMPLE) store.unsupported();
  // Envoy reads neither.
  config.ignore('key_creator_params', 'max_body_bytes');
  const asEnvoy = {
    vary: optional(config.parts('allowed_vary_headers').map(textMatchOf)),
    ignoreRequestDirectives: config.flag('ignore_request_cache_control_header'),
  };
  return { cache: { collapseTimeout: 0, asEnvoy } };
}
