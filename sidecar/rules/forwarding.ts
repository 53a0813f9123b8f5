// X-Forwarded-For and X-Original-To, which a listener and a cluster may both ask for.
import { isToken } from '../http/headers.js';
import type { AddressHeader } from '../model/generated/types.js';
import { FieldError, within } from '../model/resource.js';
import type { AddressRule } from './context.js';
import { METHODS } from './patterns.js';

export function compileAddressHeader({
  header,
  except = [],
  ifNone = false,
}: AddressHeader): AddressRule {
  if (header !== undefined && !isToken(header))
    throw new FieldError(['header'], `"${header}" is not a header name`);
  return {
    name: header?.toLowerCase(),
    ifNone,
    isExcepted: within(['except'], () => METHODS.ip(except, false)),
  };
}
