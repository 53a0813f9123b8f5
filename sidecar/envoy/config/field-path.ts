// Writes the path of a field of one of Envoy's messages.
import type { FieldPath } from '../../model/resource.js';

export function describePath(field: FieldPath): string {
  return field.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`)).join('');
}
