// Envoy's extensions that find a client's address in a request.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { statusNamed } from './schema.js';
import { optional, rangeOf } from './site.js';

const KEY = 'original_ip_detection_extensions';

function refusalOf(status: Part | undefined): number | undefined {
  if (status === undefined) return undefined;
  const code = statusNamed(status.text('code') ?? 'Empty');
  return code >= 400 && code <= 511 ? code : 403;
}

function chainDetectorOf(config: Part): spec.ClientDetector {
  const trustedHops = config.number('xff_num_trusted_hops');
  const ranges = config.part('xff_trusted_cidrs');
  if (ranges !== undefined && trustedHops)
    config.refuse('xff_trusted_cidrs', 'cannot be given with xff_num_trusted_hops');
  return {
    trustedHops,
    trustedRanges: optional(ranges?.parts('cidrs').map(rangeOf) ?? []),
    append: config.flag('skip_xff_append') === false || undefined,
  };
}

function detectorOf(extension: Part): spec.ClientDetector {
  extension.text('name');
  const config = extension.need('typed_config');
  if (config.type.endsWith('.xff.XffConfig')) return chainDetectorOf(config);
  if (!config.type.endsWith('.custom_header.CustomHeaderConfig')) config.unsupported();
  return {
    header: config.text('header_name') ?? config.refuse('header_name', 'is required'),
    mayBeInternal: config.flag('allow_extension_to_set_address_as_trusted'),
    refuseStatus: refusalOf(config.part('reject_with_status')),
  };
}

export function detectorsOf(manager: Part): spec.ClientDetector[] | undefined {
  const detectors = optional(manager.parts(KEY).map(detectorOf));
  if (detectors && (manager.flag('use_remote_address') || manager.number('xff_num_trusted_hops')))
    manager.refuse(KEY, 'cannot be given with use_remote_address or xff_num_trusted_hops');
  return detectors;
}
