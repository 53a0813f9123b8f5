// The failure of a request that lacks the token it needs.
import { Failure } from '../../http/failure.js';
import type { Fault } from './provider.js';

export class Refusal extends Failure {
  /** `challenge` is for WWW-Authenticate. `text` is the body, unless that is the listener's error page. */
  constructor(
    filter: string,
    fault: Fault,
    status: number,
    readonly challenge: string | null,
    readonly text?: string,
  ) {
    super('denied', `by filter ${filter}: ${fault}`, 'answered', status);
  }
}
