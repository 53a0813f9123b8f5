// What the x-envoy-* fields of a request have done to its stream, for replies and logs to tell.
import { Failure } from '../../http/failure.js';
import { Slot } from '../../rules/slot.js';

/** The request wants 204 if its server is too slow. */
export const QUIET_TIMEOUT = new Slot<true>();

/** A field that is checked strictly has a value that cannot be read. */
export class BadOrder extends Failure {
  constructor(
    readonly field: string,
    readonly value: string,
  ) {
    super('bad_request', `invalid ${field}`);
  }
}
