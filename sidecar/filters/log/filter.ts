// A listener's traffic log: decides which streams are logged, and gives each target its line.
import { hostname } from 'node:os';
import { didYouMean } from '../../base/suggest.js';
import type { Log, LogHeader, LogTarget, Mode } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { parseAddress } from '../../net/address.js';
import { toByteString } from '../../net/latin1.js';
import type { RuleContext, Site } from '../../rules/context.js';
import { parseBounded } from '../../rules/sample.js';
import type { Filter, FilterHooks } from '../../stream/filter.js';
import type { LogOutput } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import { LineWriter } from '../../telemetry/line-writer.js';
import { DatagramOutput, StreamOutput } from '../../telemetry/syslog.js';
import { dateWriter } from './dates.js';
import { compileLogFormat, NAMED_FORMATS } from './format.js';
import type { Ended } from './items.js';

const LEVELS = 'emerg alert crit err warning notice info debug'.split(' ');
const FACILITIES = [
  ...'kern user mail daemon auth syslog lpr news uucp cron auth2 ftp ntp audit alert cron2'.split(
    ' ',
  ),
  ...Array.from({ length: 8 }, (_, index) => `local${index}`),
];
const ERROR_LEVEL = LEVELS.indexOf('err');
const USUAL_LEVEL = LEVELS.indexOf('info');

function numberOf(field: string, word: string, words: readonly string[]): number {
  if (!words.includes(word))
    throw new FieldError([field], `unknown value "${word}"${didYouMean(word, words)}`);
  return words.indexOf(word);
}

function compileHeader(
  form: LogHeader,
  facility: number,
  tag: string,
): (level: number, time: number) => string {
  if (form === 'raw') return () => '';
  if (form === 'short') return (level) => `<${level}>`;
  if (form === 'rfc5424') {
    const origin = `${hostname()} ${tag} ${process.pid} - - `;
    return (level, time) => `<${facility * 8 + level}>1 ${new Date(time).toISOString()} ${origin}`;
  }
  const date = dateWriter('syslog');
  const origin = `${form === 'rfc3164' ? `${hostname()} ` : ''}${tag}[${process.pid}]: `;
  return (level, time) => `<${facility * 8 + level}>${date(time)} ${origin}`;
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

function compileOpener(address: string): (stream: Stream) => LogOutput {
  if (address === 'stdout' || address === 'stderr')
    return ({ clock, listener }) => new LineWriter(address, clock, listener.diagnostics);
  if (!/^(udp|tcp|unix):/.test(address))
    throw new Error('must be stdout or stderr, or start with udp:, tcp: or unix:');
  const where = parseAddress(address.replace(/^(udp|tcp):/, ''));
  if (
    address.startsWith('unix:') !== (where.family === 'unix') ||
    (where.family !== 'unix' && where.port === 0)
  ) {
    throw new Error(`"${address}" needs a host, and a port other than 0`);
  }
  if (address.startsWith('udp:')) return () => new DatagramOutput(where);
  return ({ clock, listener }) => new StreamOutput(where, clock, listener.diagnostics);
}

type Send = (stream: Stream, level: number, line: string) => void;

function compileTarget(target: LogTarget, tag: string): Send {
  const { address = '', maxLength = 1024, sample } = target;
  const open = within(['address'], () => compileOpener(address));
  const facility = numberOf('facility', target.facility ?? 'local0', FACILITIES);
  const mildest = numberOf('level', target.level ?? 'debug', LEVELS);
  const severest = numberOf('severest', target.severest ?? 'emerg', LEVELS);
  const header = compileHeader(
    target.header ?? (address.startsWith('std') ? 'raw' : 'local'),
    facility,
    tag,
  );
  const isChosen = sample === undefined ? null : within(['sample'], () => compileSampling(sample));
  within(['maxLength'], () => parseBounded(String(maxLength), 80, 65_535));
  return (stream, level, line) => {
    if (level > mildest || isChosen?.() === false) return;
    const { outputs } = stream.listener.shared;
    let output = outputs.get(address);
    if (output === undefined) outputs.set(address, (output = open(stream)));
    const text = header(Math.max(level, severest), stream.clock.epoch + stream.clock.now) + line;
    output.write(`${text.length < maxLength ? text : text.slice(0, maxLength - 1)}\n`);
  };
}

class Entry implements Ended, FilterHooks {
  readonly method: string;
  readonly target: string;

  constructor(
    readonly stream: Stream,
    private readonly log: LogFilter,
  ) {
    this.method = stream.request?.method ?? '';
    this.target = stream.request?.target ?? '';
  }

  onEnd(): void {
    this.log.write(this);
  }
}

export class LogFilter implements Filter {
  readonly name = 'log';
  private readonly format: (ended: Ended) => string;
  private readonly targets: Send[];

  constructor(
    private readonly spec: Log,
    mode: Mode,
    site: Site,
  ) {
    const { format = `${mode}log`, tag = 'pillion', targets = [] } = spec;
    if (!/^[!-~]{1,48}$/.test(tag))
      throw new FieldError(['tag'], 'must be 1 to 48 printable characters, with no space');
    if (targets.length === 0) throw new FieldError(['targets'], 'a log needs at least one');
    const text = Object.hasOwn(NAMED_FORMATS, format)
      ? NAMED_FORMATS[format]
      : toByteString(format);
    this.format = within(['format'], () => compileLogFormat(text, site));
    this.targets = targets.map((target, index) =>
      within(['targets', index], () => compileTarget(target, tag)),
    );
  }

  attach(stream: Stream): FilterHooks {
    return new Entry(stream, this);
  }

  writeNow(context: RuleContext): void {
    this.write(new Entry(context as Stream, this));
  }

  write(ended: Ended): void {
    const { stream } = ended;
    const { errorsOnly, skipEmpty, raiseErrors } = this.spec;
    const wrong =
      stream.failure !== null ||
      (stream.attempt?.number ?? 1) > 1 ||
      (stream.response?.status ?? 0) >= 500;
    if ((errorsOnly && !wrong) || (skipEmpty && stream.bytesReceived === 0)) return;
    const given = stream.ruleState?.logLevel ?? null;
    if (given === 'silent') return;
    const usual = raiseErrors && wrong ? ERROR_LEVEL : USUAL_LEVEL;
    const line = this.format(ended);
    for (const send of this.targets)
      send(stream, given === null ? usual : LEVELS.indexOf(given), line);
  }
}
