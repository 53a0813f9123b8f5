// Compiles what a cluster or a server says of checks, agents, tracking and the state log.
import { FieldError, type ResourceOf } from '../../model/resource.js';
import type { Checking } from '../../upstream/checks/settings.js';
import type { Language } from './rules.js';

export function compileChecking(
  _: ResourceOf<'cluster' | 'server'>,
  _language: Language,
): Checking {
  throw new FieldError(['check'], 'health checks are not supported');
}
