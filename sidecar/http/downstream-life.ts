// The life of a client's HTTP/2 or HTTP/3 connection: idling, and draining in two steps.
import type { DownstreamHost } from './mux.js';

export enum Stage {
  Serving,
  /** The client has been told to open no more streams. Those already on their way are still taken. */
  Warned,
  Finishing,
}

interface Mux {
  readonly host: DownstreamHost;
  readonly idle: boolean;
  /** When the deadline passes, the mux calls `finish`. */
  setDeadline(delay: number): void;
  clearDeadline(): void;
  /** Sends a GOAWAY that refuses no stream. */
  sendWarning(): void;
  /** Sends a GOAWAY that refuses every stream not yet taken. */
  sendRefusal(): void;
  /** It is finishing, and has no stream left. */
  onDrained(): void;
}

export class DownstreamLife {
  stage = Stage.Serving;

  constructor(private readonly mux: Mux) {}

  /** Streams are still taken for `grace` milliseconds. */
  warn(grace: number): void {
    if (this.stage !== Stage.Serving) return;
    this.stage = Stage.Warned;
    this.mux.sendWarning();
    this.mux.setDeadline(grace);
  }

  finish(): void {
    const { mux } = this;
    this.stage = Stage.Finishing;
    mux.clearDeadline();
    mux.sendRefusal();
    if (mux.idle) mux.onDrained();
  }

  onStream(): void {
    if (this.stage === Stage.Serving) this.mux.clearDeadline();
  }

  onNoStreams(): void {
    const { mux } = this;
    if (this.stage === Stage.Serving) mux.setDeadline(mux.host.settings.keepAliveTimeout);
    else if (this.stage === Stage.Finishing) mux.onDrained();
  }
}
