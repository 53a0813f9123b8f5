// A bad request that Envoy answers without a text.
import { Failure } from '../../http/failure.js';

export class BareRefusal extends Failure {
  constructor(detail: string) {
    super('bad_request', detail);
  }
}
