// One destination of a log: chooses its messages, and gives each a header.
import { didYouMean } from '../../base/suggest.js';
import type { LogHeader, LogTarget } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { Site } from '../../rules/context.js';
import { LOG_LEVELS, parseBounded } from '../../rules/sample.js';
import type { LogOutput, RingSettings } from '../../stream/listener.js';
import { Ring, type LogHost } from '../../telemetry/logs/ring.js';
import { compileHeader, type Header, type Message } from '../../telemetry/logs/syslog.js';
import { ClusterOutput } from './balancer.js';
import { compileOpener, sharedOutput, type Opener } from './outputs.js';

const FACILITIES = [
  ...'kern user mail daemon auth syslog lpr news uucp cron auth2 ftp ntp audit alert cron2'.split(
    ' ',
  ),
  ...Array.from({ length: 8 }, (_, index) => `local${index}`),
];

export function numberOf(word: string, words: readonly string[]): number {
  if (!words.includes(word)) throw new Error(`unknown value "${word}"${didYouMean(word, words)}`);
  return words.indexOf(word);
}

/** Returns whether to send the next line. */
function compileSampling(text: string): () => boolean {
  const parts = /^(\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*):(\d+)$/.exec(text);
  if (parts === null) throw new Error(`"${text}" must be ranges and a size, as in "1,4-5:10"`);
  const size = parseBounded(parts[2], 1, 2 ** 31);
  const ranges = parts[1]
    .split(',')
    .map((range) => range.split('-').map((end) => parseBounded(end, 1, size)));
  let place = 0;
  return () => {
    place = (place % size) + 1;
    return ranges.some(([first, last = first]) => place >= first && place <= last);
  };
}

export class Target {
  private readonly facility: number;
  private readonly mildest: number;
  private readonly severest: number;
  private readonly ownLength: number;
  private readonly isChosen: (() => boolean) | null;
  private readonly open: Opener;
  private readonly ringName: string | null;
  private ring: RingSettings | undefined;
  private header: Header;
  private maxLength: number;
  private output: (LogOutput & { write(line: string, text: string): void }) | null = null;

  /** `usual` is the header for a socket, if the target names none. */
  constructor(spec: LogTarget, usual: LogHeader, site: Pick<Site, 'need' | 'local'>) {
    const { address = '', maxLength = 1024, sample } = spec;
    const [, kind, name] = /^(ring|cluster):(.+)$/s.exec(address) ?? [];
    this.ringName = kind === 'ring' ? name : null;
    if (kind === 'ring') {
      site.need({ kind, name });
      this.open = (host) => Ring.open(host, name);
    } else if (kind === 'cluster') {
      site.need({ kind, name });
      this.open = (host) => sharedOutput(host, address, () => new ClusterOutput(host, name));
    } else {
      this.open = within(['address'], () => compileOpener(address, site.local === true));
    }
    this.facility = within(['facility'], () => numberOf(spec.facility ?? 'local0', FACILITIES));
    this.mildest = within(['level'], () => numberOf(spec.level ?? 'debug', LOG_LEVELS));
    this.severest = within(['severest'], () => numberOf(spec.severest ?? 'emerg', LOG_LEVELS));
    this.header = compileHeader(spec.header ?? (/^(std|fd:)/.test(address) ? 'raw' : usual));
    this.isChosen = sample === undefined ? null : within(['sample'], () => compileSampling(sample));
    if (maxLength < 80 || maxLength > 65_535)
      throw new FieldError(['maxLength'], `${maxLength} is not from 80 to 65535`);
    this.maxLength = this.ownLength = maxLength;
  }

  /** Whether to send the next message, which has this level. It counts towards the sampling. */
  takes(level: number): boolean {
    return level <= this.mildest && this.isChosen?.() !== false;
  }

  send(host: LogHost, message: Message): void {
    if (this.ringName !== null) this.follow(host.shared.rings.get(this.ringName));
    const { maxLength } = this;
    const facility = message.facility < 0 ? this.facility : message.facility;
    const line =
      this.header(message, facility, Math.max(message.level, this.severest)) + message.text;
    this.output ??= this.open(host);
    this.output.write(
      `${line.length < maxLength ? line : line.slice(0, maxLength - 1)}\n`,
      message.text,
    );
  }

  /** A ring's own header and length apply, and may change while the target stays. */
  private follow(ring: RingSettings | undefined): void {
    if (ring === this.ring || ring === undefined) return;
    this.ring = ring;
    this.header = compileHeader(ring.header);
    this.maxLength = Math.min(this.ownLength, ring.maxLength + 1);
  }
}
