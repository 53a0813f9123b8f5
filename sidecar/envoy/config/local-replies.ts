// A connection manager's local_reply_config.
import type { Filter, ReplyFormat, ReplyMapper } from '../../model/generated/types.js';
import { additionsOf } from './header-edits.js';
import { conditionOf } from './log-filters.js';
import type { Part } from './part.js';
import { optional, utf8Of } from './site.js';

function formatOf(format: Part | undefined): ReplyFormat | undefined {
  if (format === undefined) return undefined;
  const common = {
    omitEmpty: format.flag('omit_empty_values'),
    contentType: format.text('content_type'),
  };
  // Envoy sorts the keys whatever it says.
  format.ignore('json_format_options');
  const template = format.raw('json_format');
  if (template !== undefined) return { ...common, json: JSON.stringify(template) };
  const source = format.part('text_format_source');
  const text = source ? utf8Of(source) : (format.text('text_format') ?? format.unsupported());
  return { ...common, text };
}

function mapperOf(mapper: Part): ReplyMapper {
  const body = mapper.part('body');
  return {
    only: conditionOf(mapper.need('filter')),
    status: mapper.number('status_code'),
    body: body && utf8Of(body),
    format: formatOf(mapper.part('body_format_override')),
    headers: optional(additionsOf(mapper, 'headers_to_add')),
  };
}

export function localRepliesOf(manager: Part): Filter[] {
  const config = manager.part('local_reply_config');
  if (config === undefined) return [];
  const mappers = optional(config.parts('mappers').map(mapperOf));
  return [{ localReplies: { mappers, format: formatOf(config.part('body_format')) } }];
}
