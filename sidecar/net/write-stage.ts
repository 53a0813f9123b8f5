// Where a mux builds small binary writes in place. One buffer serves all of a driver's sockets in turn.
import type { Socket } from './socket.js';

export const STAGE_SIZE = 32 * 1024;

export class WriteStage {
  readonly buffer = Buffer.allocUnsafeSlow(STAGE_SIZE);
  used = 0;
  /** While this stays the same, what was staged can still be changed. */
  generation = 0;
  /** Whose bytes are staged. */
  socket: Socket | null = null;

  /** Makes room for that many bytes to this socket, from `used` on. The caller then advances `used`. */
  reserve(socket: Socket, size: number): number {
    if (socket !== this.socket || this.used + size > STAGE_SIZE) {
      this.flush();
      this.socket = socket;
      socket.driver.schedule(socket);
    }
    return this.used;
  }

  /** Hands what is staged to its socket. It must come before anything else is done to that socket. */
  flush(): void {
    const { socket, used } = this;
    if (socket === null) return;
    this.socket = null;
    this.used = 0;
    this.generation = (this.generation + 1) & 0x3fffffff;
    socket.write(this.buffer, 0, used);
  }
}
