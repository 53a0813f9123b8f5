// The HTTP filters of an Envoy cluster. Their list ends with the codec, which only stands for the server.
import type { Filter } from '../../model/generated/types.js';
import { mutationsOf } from './header-edits.js';
import type { Part } from './part.js';
import { httpOptionsOf } from './transports.js';

const CODEC = 'filters.http.upstream_codec.UpstreamCodec';
const MUTATION = 'filters.http.header_mutation.HeaderMutation';

export function upstreamFiltersOf(cluster: Part): Filter[] {
  const filters = httpOptionsOf(cluster).all.parts('http_filters');
  return filters.flatMap((filter, index) => {
    filter.text('name');
    const config = filter.need('typed_config');
    if (config.type !== CODEC && config.type !== MUTATION) config.unsupported();
    if ((config.type === CODEC) !== (index === filters.length - 1))
      filter.refuse(null, 'the codec filter must be the last, and only the last');
    const attemptHeaders = config.type === MUTATION ? mutationsOf(config, []) : undefined;
    return attemptHeaders ? [{ name: `upstream.header_mutation.${index}`, attemptHeaders }] : [];
  });
}
