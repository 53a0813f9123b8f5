// The queue of mail for one SMTP server, delivered one message at a time.
import net from 'node:net';
import type * as Nodemailer from 'nodemailer';
import { messageOf } from '../base/diagnostics.js';
import { loadOptional } from '../base/optional.js';
import { formatAddress, type Address } from '../net/address.js';
import type { Driver } from '../net/driver.js';

const MAX_QUEUED = 100;
const MAX_REPLY_BYTES = 64 * 1024;

export interface Mail {
  readonly from: string;
  readonly to: readonly string[];
  readonly subject: string;
  readonly text: string;
  readonly date: Date;
  /** Ours, for the greeting. */
  readonly hostname: string;
  readonly timeout: number;
}

export function loadMailLibrary(): typeof Nodemailer {
  return loadOptional('nodemailer', 'mail');
}

export class Mailer {
  /** The first is being delivered. */
  private readonly queue: Mail[] = [];
  private socket: net.Socket | null = null;

  constructor(
    private readonly address: Address,
    private readonly driver: Driver,
  ) {}

  send(mail: Mail): void {
    if (this.queue.length >= MAX_QUEUED) return this.complain(`${MAX_QUEUED} are waiting already`);
    if (this.queue.push(mail) === 1) void this.drain();
  }

  close(): void {
    this.queue.length = 0;
    this.socket?.destroy();
  }

  private async drain(): Promise<void> {
    for (; this.queue.length > 0; this.queue.shift())
      await this.deliver(this.queue[0]).catch((error) => this.complain(messageOf(error)));
  }

  /** The socket is ours and not the library's, so that one deadline and one size bound it all. */
  private async deliver({ hostname, timeout, to, ...message }: Mail): Promise<void> {
    const { clock } = this.driver;
    const socket = (this.socket = net.connect(this.address.port, this.address.host));
    clock.tick();
    const timer = clock.after(timeout, () => socket.destroy(new Error('no answer in time')));
    socket.pause().on('data', () => {
      if (socket.bytesRead > MAX_REPLY_BYTES) socket.destroy(new Error('its replies are too long'));
    });
    try {
      const { rejected } = await new Promise<{ rejected: unknown[] }>((resolve, reject) => {
        socket.on('error', reject).once('connect', () => {
          loadMailLibrary()
            .createTransport({
              connection: socket,
              name: hostname,
              secure: false,
              ignoreTLS: true,
              greetingTimeout: timeout,
            })
            .sendMail({ ...message, to: [...to] })
            .then(resolve, reject);
        });
        socket.once('close', () => reject(new Error('the connection was closed')));
      });
      if (rejected.length > 0) throw new Error(`it refuses ${rejected.join(', ')}`);
    } finally {
      timer.cancel();
      socket.destroy();
    }
  }

  private complain(reason: string): void {
    const line = reason.replace(/\p{Cc}+/gu, ' ').slice(0, 300);
    this.driver.complaints.warn(
      'mail',
      `an alert for ${formatAddress(this.address)} is lost: ${line}`,
    );
  }
}
