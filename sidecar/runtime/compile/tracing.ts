// Compiles what the settings, a listener and a route say about tracing.
import type * as spec from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import {
  oneOf,
  OTLP_PROTOCOLS,
  PROPAGATORS,
  type TracingPlan,
  type TracingPolicy,
} from '../../stream/tracing.js';
import { required, share } from './fields.js';
import type { Language } from './rules.js';

const MAX_ATTRIBUTES = 32;

function checkCount(field: FieldPath, list: readonly unknown[]): void {
  if (list.length > MAX_ATTRIBUTES)
    throw new FieldError(field, `can have at most ${MAX_ATTRIBUTES} items`);
}

function checkEndpoint(endpoint: string): void {
  const url = URL.canParse(endpoint) ? new URL(endpoint) : null;
  if (url === null || !['http:', 'https:'].includes(url.protocol))
    throw new Error('must be an http or https URL, as in "http://collector:4318"');
  if (url.username !== '' || url.password !== '')
    throw new Error('can have no credentials; give them in OTEL_EXPORTER_OTLP_HEADERS');
}

function compilePolicy(tracing: spec.Tracing, language: Language, field: FieldPath): TracingPolicy {
  const { percent, keepSlowerThan, attributes = [] } = tracing;
  checkCount(['attributes'], attributes);
  return {
    ratio: percent === undefined ? undefined : share(['percent'], percent),
    followsParent: tracing.followParent,
    keepsFailed: tracing.keepFailed,
    slowAfter: keepSlowerThan === 0 ? Infinity : keepSlowerThan,
    filterSpans: tracing.filterSpans,
    attributes: attributes.map(({ name = '', expression }, index) => {
      if (!/^[a-z][\w.-]{0,127}$/i.test(name)) {
        throw new FieldError(
          ['attributes', index, 'name'],
          'must be a letter, and up to 127 letters, digits, "_", "." and "-"',
        );
      }
      const here = ['attributes', index, 'expression'];
      const text = required(here, expression);
      const read = language.compiler.expression([...field, ...here], text, 'after-response');
      return { name, read };
    }),
  };
}

export function compileTracingSettings(
  settings: spec.TracingSettings | undefined,
  language: Language,
): TracingPlan | null {
  if (settings === undefined) return null;
  const { endpoint, protocol, serviceName, propagators, baggageKeys = [], defaults } = settings;
  if (endpoint !== undefined) within(['tracing', 'endpoint'], () => checkEndpoint(endpoint));
  checkCount(['tracing', 'baggageKeys'], baggageKeys);
  const field = ['tracing', 'defaults'];
  return {
    endpoint,
    protocol:
      protocol === undefined
        ? undefined
        : within(['tracing', 'protocol'], () => oneOf(OTLP_PROTOCOLS, protocol)),
    serviceName,
    propagators: propagators?.map((name, index) =>
      within(['tracing', 'propagators', index], () => oneOf(PROPAGATORS, name)),
    ),
    baggageKeys,
    defaults: defaults && within(field, () => compilePolicy(defaults, language, field)),
  };
}

/** `field` is where its owner stands in the resource. */
export function compileTracing(
  tracing: spec.Tracing | undefined,
  language: Language,
  field: FieldPath = [],
): TracingPolicy | null {
  if (tracing === undefined) return null;
  return within(['tracing'], () => compilePolicy(tracing, language, [...field, 'tracing']));
}
