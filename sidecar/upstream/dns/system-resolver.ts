// The resolver that is made of the system's files, and follows changes to them.
import { statSync } from 'node:fs';
import { Timer, type Clock } from '../../base/clock.js';
import { isJailed } from '../../base/jailed.js';
import { SYSTEM_HOSTS, SYSTEM_RESOLV_CONF, systemResolver } from './compile.js';
import { Resolver } from './resolver.js';

const CHECK_INTERVAL = 5000;

/** It changes when the file is written or replaced. */
function stampOf(path: string): string {
  try {
    const { ino, size, ctimeMs } = statSync(path);
    return `${ino} ${size} ${ctimeMs}`;
  } catch {
    return '';
  }
}

export class SystemResolver extends Resolver {
  private stamp: string;
  private readonly timer: Timer;

  constructor(
    clock: Clock,
    private readonly files: [resolvConf: string, hosts: string] = [
      SYSTEM_RESOLV_CONF,
      SYSTEM_HOSTS,
    ],
  ) {
    // Taken first, so that a change during the reading is not missed.
    const stamp = files.map(stampOf).join();
    super(systemResolver(...files), clock);
    this.stamp = stamp;
    this.timer = new Timer(clock, this);
    this.timer.start(CHECK_INTERVAL);
  }

  onTimer(): void {
    if (isJailed()) return;
    this.timer.start(CHECK_INTERVAL);
    const stamp = this.files.map(stampOf).join();
    if (stamp === this.stamp) return;
    this.stamp = stamp;
    this.update(systemResolver(...this.files));
  }

  override close(): void {
    this.timer.cancel();
    super.close();
  }
}
