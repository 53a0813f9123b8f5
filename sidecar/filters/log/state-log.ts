// Sends what a cluster reports of its servers' states to log targets.
import type * as spec from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Site } from '../../rules/context.js';
import { LOG_LEVELS } from '../../rules/sample.js';
import type { Shared } from '../../stream/listener.js';
import { newMessage } from '../../telemetry/logs/syslog.js';
import type { StateLog } from '../../upstream/checks/settings.js';
import type { Server } from '../../upstream/server.js';
import { checkHeaderField } from './layouts.js';
import { Target } from './target.js';

export class StateLogger implements StateLog {
  readonly checks: boolean;
  readonly noun: string | undefined;
  private readonly targets: Target[];
  private readonly message = newMessage(0, '');

  constructor(
    { targets, tag = 'pillion', hostname, checks, noun }: spec.StateLog,
    site: Pick<Site, 'need' | 'local'>,
  ) {
    if (targets === undefined) throw new FieldError(['targets'], 'a log needs at least one');
    const header = hostname === undefined ? 'local' : 'rfc3164';
    this.checks = checks === true;
    this.noun = noun && checkHeaderField('noun', noun, 48);
    this.targets = targets.map((target, index) =>
      within(['targets', index], () => new Target(target, header, site)),
    );
    this.message.pid = String(process.pid);
    this.message.tag = checkHeaderField('tag', tag, 48);
    if (hostname !== undefined) this.message.hostname = checkHeaderField('hostname', hostname, 255);
  }

  write({ cluster }: Server, level: string, text: string): void {
    const { clock, diagnostics } = cluster.driver;
    const host = { clock, diagnostics, shared: cluster.host as Shared };
    this.send(host, LOG_LEVELS.indexOf(level), toByteString(text));
  }

  send(host: Parameters<Target['send']>[0], level: number, bytes: string): void {
    const { message } = this;
    message.time = host.clock.epoch + host.clock.now;
    message.level = level;
    message.text = bytes;
    for (const target of this.targets) if (target.takes(message.level)) target.send(host, message);
  }
}
