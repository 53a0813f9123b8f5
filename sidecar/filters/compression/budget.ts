// What all the encoders of one engine use, to be compared with a filter's caps.
import type { Clock } from '../../base/clock.js';
import { OwnMeter } from '../pacing/meter.js';

/** Infinity is no cap. */
export interface Caps {
  readonly memory: number;
  readonly cpuPercent: number;
  readonly bytesPerSecond: number;
}

export type Excess = 'memory' | 'cpu' | 'rate';

const CPU_SAMPLE_TIME = 500;

/** In milliseconds, with that of the threads in which zlib works. */
function processCpuTime(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

export class Budget {
  memory = 0;
  readonly input: OwnMeter;
  readonly output: OwnMeter;
  private cpuPercent = 0;
  private sampledAt: number;
  private cpuTime: number;

  constructor(
    private readonly clock: Clock,
    private readonly readCpuTime = processCpuTime,
  ) {
    this.input = new OwnMeter(clock, 1000);
    this.output = new OwnMeter(clock, 1000);
    this.sampledAt = clock.now;
    this.cpuTime = readCpuTime();
  }

  /** The cap that forbids a new encoder of this size. */
  refusal(caps: Caps, memory: number): Excess | null {
    return this.memory + memory > caps.memory ? 'memory' : this.overload(caps);
  }

  overload({ cpuPercent, bytesPerSecond }: Caps): Excess | null {
    if (this.input.read() > bytesPerSecond) return 'rate';
    return cpuPercent !== Infinity && this.readCpuPercent() > cpuPercent ? 'cpu' : null;
  }

  private readCpuPercent(): number {
    const elapsed = this.clock.now - this.sampledAt;
    if (elapsed >= CPU_SAMPLE_TIME) {
      const cpuTime = this.readCpuTime();
      this.cpuPercent = (100 * (cpuTime - this.cpuTime)) / elapsed;
      this.cpuTime = cpuTime;
      this.sampledAt = this.clock.now;
    }
    return this.cpuPercent;
  }
}
