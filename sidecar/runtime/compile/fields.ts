// Checks and defaults for the kinds of field that many resources have.
import { isToken } from '../../http/headers.js';
import type { HeaderCase } from '../../http/mux.js';
import type { HeaderSpelling } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { GateLimits } from '../../stream/gate.js';

const MAX_DURATION = 2 ** 31 - 1;
const MAX_NAME_LENGTH = 253;

/** Milliseconds, where zero means no limit. */
export function timeout(field: FieldPath, value: number | undefined, fallback: number): number {
  if (value === undefined) return fallback;
  if (!(value >= 0 && value <= MAX_DURATION)) {
    throw new FieldError(field, `must be from 0 to ${MAX_DURATION} ms (24.8 days)`);
  }
  return value === 0 ? Infinity : value;
}

export function inRange(field: FieldPath, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new FieldError(field, `must be a whole number from ${least} to ${most}, not ${value}`);
}

export function required(field: FieldPath, value: string | undefined): string {
  if (value === undefined || value === '') throw new FieldError(field, 'is required');
  return value;
}

export function checkName(field: FieldPath, value: string | undefined): string {
  const name = required(field, value);
  if (name.length > MAX_NAME_LENGTH) {
    throw new FieldError(field, `can have at most ${MAX_NAME_LENGTH} characters`);
  }
  if (/[\s/\p{Cc}]/u.test(name)) {
    throw new FieldError(field, `"${name}" has white space, a slash or a control character`);
  }
  return name;
}

/** As `timeout`, for one whose absence means something of its own. */
export function optionalTimeout(field: FieldPath, value: number | undefined): number | null {
  return value === undefined ? null : timeout(field, value, 0);
}

export function headerName(field: FieldPath, name: string): string {
  if (!isToken(name)) throw new FieldError(field, `"${name}" is not a header name`);
  return name.toLowerCase();
}

const SPELLINGS: Record<HeaderSpelling, HeaderCase> = {
  capitals: { get: (name) => name.replace(/(?<![a-z\d])[a-z]/g, (letter) => letter.toUpperCase()) },
  as_received: { get: () => undefined, keeps: true },
};

export function headerCase(
  names: readonly string[] | undefined,
  rule?: HeaderSpelling,
): HeaderCase {
  if (names === undefined) return rule === undefined ? null : SPELLINGS[rule];
  if (rule !== undefined)
    throw new FieldError(['headerSpelling'], 'cannot be given with "header_case"');
  return new Map(names.map((name, index) => [headerName(['headerCase', index], name), name]));
}

export function gateLimits({
  maxConnections = Infinity,
  maxConnectionRate = Infinity,
}: {
  maxConnections?: number;
  maxConnectionRate?: number;
}): GateLimits {
  return { maxConnections, maxRate: maxConnectionRate };
}

/** From 0 to 1. */
export function share(field: FieldPath, percent: number): number {
  if (percent >= 0 && percent <= 100) return percent / 100;
  throw new FieldError(field, `must be from 0 to 100, not ${percent}`);
}

export function checkLabels(field: FieldPath, labels: readonly string[]): readonly string[] {
  const index = labels.findIndex((label) => !label.includes('='));
  if (index >= 0) throw new FieldError([...field, index], 'must be written "key=value"');
  return labels;
}
