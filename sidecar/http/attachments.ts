// The clients' connections that a rule has promised to a reverse server.
import type { Session } from './session.js';

export interface Attachment {
  /** As "cluster/server". */
  readonly server: string;
  /** What the connection is called in that server's pool. */
  readonly name: string;
}

/** One takes effect if its client speaks HTTP/2. */
export const ATTACHMENTS = new WeakMap<Session, Attachment>();
