// A server's reset of a stream, with the code from which gRPC takes its status.
import { Failure, type Progress } from '../failure.js';

export class ServerReset extends Failure {
  constructor(
    detail: string,
    progress: Progress,
    /** An error code of HTTP/2. */
    readonly code: number,
  ) {
    super('server_closed', detail, progress);
  }
}
