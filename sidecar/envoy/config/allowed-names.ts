// Envoy's matchers of a certificate's alternative names.
import type { AllowedName, NameType } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';
import { textMatchOf } from './terms.js';

const NAME_TYPES: Record<string, NameType> = {
  DNS: 'dns',
  URI: 'uri',
  EMAIL: 'email',
  IP_ADDRESS: 'ip',
};

/** The lists of all the contexts are joined. A typed matcher in any of them voids the untyped ones. */
export function allowedNamesOf(contexts: readonly Part[]): AllowedName[] | undefined {
  const typed = contexts
    .flatMap((context) => context.parts('match_typed_subject_alt_names'))
    .map((one) => ({
      type: one.choose('san_type', NAME_TYPES, 'SAN_TYPE_UNSPECIFIED'),
      match: textMatchOf(one.need('matcher')),
    }));
  const untyped = contexts
    .flatMap((context) => context.parts('match_subject_alt_names'))
    .map(textMatchOf)
    .flatMap((match) => Object.values(NAME_TYPES).map((type) => ({ type, match })));
  return optional(typed) ?? optional(untyped);
}
