// One version of a log forwarder: what it does with each message that it receives.
import type { LogForwarder } from '../../model/generated/types.js';
import { FieldError, within, type Need } from '../../model/resource.js';
import type { LogHost } from '../../telemetry/logs/ring.js';
import { newMessage, parseMessage } from '../../telemetry/logs/syslog.js';
import { Target } from './target.js';

export class Relay {
  readonly needs: Need[] = [];
  private readonly targets: Target[];

  constructor(
    private readonly spec: LogForwarder,
    local: boolean,
  ) {
    const { targets = [] } = spec;
    if (targets.length === 0) throw new FieldError(['targets'], 'a forwarder needs at least one');
    this.targets = targets.map((target, index) =>
      within(['targets', index], () => {
        if (target.profile !== undefined)
          throw new FieldError(['profile'], "only a listener's log has profiles");
        return new Target(target, 'rfc3164', {
          local,
          need: (need) => void this.needs.push({ ...need, field: ['targets', index, 'address'] }),
        });
      }),
    );
  }

  /** `sender` is an IP address, or empty on a Unix socket. */
  pass(host: LogHost, received: string, sender: string): void {
    const { unparsed, host: policy = 'fill' } = this.spec;
    let end = received.length;
    while (end > 0 && '\r\n\0'.includes(received[end - 1])) end--;
    if (end === 0) return;
    // A line break within a message would forge another at any target that is framed by newlines.
    const text = received.slice(0, end).replaceAll('\n', '#0A').replaceAll('\r', '#0D');
    const message = (unparsed ? newMessage : parseMessage)(host.clock.epoch + host.clock.now, text);
    if (sender !== '' && policy !== 'keep') {
      if (policy === 'replace' || message.hostname === '') message.hostname = sender;
      else if (policy === 'append') message.hostname += `,${sender}`;
    }
    for (const target of this.targets) if (target.takes(message.level)) target.send(host, message);
  }
}
