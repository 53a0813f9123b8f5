// Compiles a cache filter.
import { loadPart } from '../../base/load.js';
import type { Cache } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import type { FilterKind } from '../kind.js';
import { Visit, type CacheSettings } from './visit.js';

const MIB = 2 ** 20;

export const create: FilterKind<Cache> = (spec, site) => {
  const { name, holder } = site;
  const { maxMemoryMib = 64, maxVariants = 10 } = spec;
  const half = Math.min((maxMemoryMib * MIB) / 2, 2 ** 30);
  const { maxObjectBytes = Math.min(MIB, half) } = spec;
  if (maxObjectBytes > half) throw new FieldError(['maxObjectBytes'], `can be at most ${half}`);
  if (maxVariants > 100) throw new FieldError(['maxVariants'], 'can be at most 100');
  const settings: CacheSettings = {
    store: spec.store ?? site.id,
    holder: spec.store === undefined ? holder : '',
    routeId: holder === 'listener' ? site.routeId : null,
    maxBytes: maxMemoryMib * MIB,
    maxObjectBytes,
    maxVariants,
    maxAge: spec.maxAge || Infinity,
    defaultAge: spec.defaultAge ?? null,
    collapseTimeout: spec.collapseTimeout ?? 5000,
    byRules: spec.byRules === true,
    envoy: spec.asEnvoy
      ? loadPart(() => import('./as-envoy.js')).restrictionsOf(spec.asEnvoy)
      : null,
    haproxy: spec.asHaproxy ? loadPart(() => import('./as-haproxy.js')).haproxyPolicy : null,
    events: { hit: 0, miss: 0, revalidated: 0, collapsed: 0, stored: 0 },
  };
  const attach = (stream: Stream): Visit | null =>
    stream.request === null ? null : new Visit(settings, stream);
  return { name, events: settings.events, explains: true, attach };
};
