// Envoy's header_to_metadata and set_metadata filters.
import type * as spec from '../../model/generated/types.js';
import type { Use } from './filters.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const OWN_NAMESPACE = 'envoy.filters.http.header_to_metadata';

function pairOf(pair: Part | undefined): spec.MetadataValue | undefined {
  if (pair === undefined) return undefined;
  const value = pair.text('value');
  const regex = pair.part('regex_value_rewrite');
  const pattern = regex?.need('pattern').text('regex');
  const rewrite = regex && { pattern, replacement: regex.text('substitution') };
  if (value && rewrite) pair.refuse('value', 'cannot be given together with regex_value_rewrite');
  return {
    namespace: pair.text('metadata_namespace') ?? OWN_NAMESPACE,
    key: pair.text('key') ?? pair.refuse('key', 'is required'),
    value,
    rewrite,
    base64: pair.choose('encode', { NONE: undefined, BASE64: true }, 'NONE'),
    number: pair.choose('type', { STRING: undefined, NUMBER: true }, 'STRING'),
  };
}

function ruleOf(rule: Part): spec.MetadataRule {
  const [header, cookie] = [rule.text('header'), rule.text('cookie')];
  const present = pairOf(rule.part('on_header_present'));
  const missing = pairOf(rule.part('on_header_missing'));
  if (!header === !cookie) rule.refuse(null, 'needs either header or cookie');
  if (!present && !missing) rule.refuse(null, 'needs on_header_present or on_header_missing');
  if (missing && !missing.value) rule.refuse('on_header_missing', 'needs a value');
  return { header, cookie, present, missing, remove: rule.flag('remove') };
}

export function headerMetadataOf({ config, own }: Use): spec.Filter {
  const [request, response] = ['request_rules', 'response_rules'].map((key) =>
    optional((own ?? config).parts(key).map(ruleOf)),
  );
  return (request ?? response) ? { metadata: { request, response } } : {};
}

function fixedOf(owner: Part, merge: boolean | undefined): spec.FixedMetadata[] {
  const [namespace, value] = [owner.text('metadata_namespace'), owner.raw('value')];
  return namespace && value ? [{ namespace, json: JSON.stringify(value), merge }] : [];
}

export function fixedMetadataOf({ config, own }: Use): spec.Filter {
  const fixed = (own ? [config, own] : [config]).flatMap((settings) => [
    ...fixedOf(settings, true),
    ...settings.parts('metadata').flatMap((one) => fixedOf(one, one.flag('allow_overwrite'))),
  ]);
  return fixed.length > 0 ? { metadata: { fixed } } : {};
}
