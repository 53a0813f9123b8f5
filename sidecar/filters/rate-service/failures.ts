// The failures of a request that a rate limit service has not let pass.
import { Failure } from '../../http/failure.js';

export class OverLimit extends Failure {
  constructor(filter: string, status: number) {
    super('rate_limited', `by filter ${filter}: the service says so`, 'answered', status);
  }
}

export class NoRateVerdict extends Failure {
  constructor(filter: string, why: string, status: number) {
    super('denied', `by filter ${filter}: ${why}`, 'answered', status);
  }
}
