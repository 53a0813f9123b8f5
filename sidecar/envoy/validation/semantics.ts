// What Envoy demands of a message beyond the rules in its protos, by the message's name.
import type { FieldPath } from '../../model/resource.js';

export type Report = (field: FieldPath, reason: string) => void;

export const SEMANTIC_CHECKS: Record<string, (message: never, report: Report) => void> = {};
