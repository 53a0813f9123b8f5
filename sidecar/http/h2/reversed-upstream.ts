// The mux for an HTTP/2 connection that a server has opened to us. After the preface, the roles are swapped.
import { readLatin1 } from '../../net/latin1.js';
import type { Socket } from '../../net/socket.js';
import type { UpstreamHost } from '../mux.js';
import { ErrorCode, PREFACE, Setting } from './frames.js';
import { H2Upstream } from './upstream.js';

export class ReversedUpstream extends H2Upstream {
  private prefaceRead = 0;
  private greeted = false;

  /** The peer has `patience` milliseconds for its preface and its settings. */
  constructor(socket: Socket, host: UpstreamHost, patience: number) {
    super(socket, host, (problem) => (this.greeted = problem === null));
    this.setDeadline(patience);
  }

  override get available(): boolean {
    return this.greeted && super.available;
  }

  override onData(buffer: Buffer, start: number, end: number): void {
    const next = Math.min(end, start + PREFACE.length - this.prefaceRead);
    if (!PREFACE.startsWith(readLatin1(buffer, start, next), this.prefaceRead))
      return this.goAway(ErrorCode.PROTOCOL_ERROR, 'invalid preface');
    this.prefaceRead += next - start;
    super.onData(buffer, next, end);
  }

  protected override sendPreface(): void {}

  /** The peer greets as a client, which may ask for pushes. */
  protected override onSetting(setting: Setting, value: number): void {
    if (setting !== Setting.EnablePush) super.onSetting(setting, value);
  }
}
