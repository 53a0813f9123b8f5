// What a log's line holds at each step, by the log's own formats or by a profile's.
import { clientFault } from '../../rules/fetches/faults.js';
import type { Log, LogProfile, Mode } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Site } from '../../rules/context.js';
import { compileFormat, type Format } from '../../rules/format.js';
import type { LogMoment } from '../../rules/formats/aliases.js';
import { NAMED_FORMATS } from '../../rules/formats/named.js';
import { numberOf } from './target.js';

export const STREAM_STEPS = ['accept', 'request', 'connect', 'response', 'close'];
const RULE_STEPS =
  'tcp-req-conn tcp-req-sess tcp-req-cont tcp-res-cont http-req http-res http-after-res'.split(' ');
const STEPS = [...STREAM_STEPS, 'error', ...RULE_STEPS];

export interface Layout {
  readonly tag: string;
  readonly format: Format;
  readonly structuredData: Format | null;
}

/** By step. Null drops the line. */
export type Layouts = Readonly<Record<string, Layout | null>>;

export function checkHeaderField(field: string, text: string, most: number): string {
  if (text.length > most || !/^[!-~]+$/.test(text))
    throw new FieldError([field], `must be 1 to ${most} printable characters, with no space`);
  return text;
}

function shortFault(site: Site, moment: LogMoment): Format {
  const client = compileFormat('%ci:%cp [%t] %f', site, moment);
  return (context) => {
    const { bind, handshakeFault } = context.session;
    const { name, text } = clientFault(context);
    const error = name === 'SSL_HANDSHAKE' ? handshakeFault?.openSslError : undefined;
    return `${client(context)}/${bind.name || bind.id}: ${text}${error ? ` (${error})` : ''}`;
  };
}

export class LayoutCompiler {
  readonly own: Layouts;

  constructor(
    log: Log,
    mode: Mode,
    private readonly site: Site,
    private readonly moment: LogMoment,
  ) {
    const usual: Layout = {
      tag: checkHeaderField('tag', log.tag ?? 'pillion', 48),
      format: this.format('format', log.format ?? `${mode}log`) as Format,
      structuredData: this.format('structuredData', log.structuredData),
    };
    const format = this.format('errorFormat', log.errorFormat) ?? usual.format;
    const isShort = log.shortHandshakeErrors === true && log.errorFormat === undefined;
    this.own = {
      ...Object.fromEntries(STEPS.map((step) => [step, usual])),
      error: { ...usual, format },
      handshake: { ...usual, format: isShort ? shortFault(this.site, this.moment) : format },
    };
  }

  profile({ tag, overrides = [] }: LogProfile): Layouts {
    if (tag !== undefined) checkHeaderField('tag', tag, 48);
    const given = new Map<string, { format: Format | null; data: Format | null } | null>();
    overrides.forEach(({ step = '', drop, format, structuredData }, index) =>
      within(['overrides', index], () => {
        within(['step'], () => numberOf(step, [...STEPS, 'any']));
        if (given.has(step)) throw new FieldError(['step'], `"${step}" is given twice`);
        const formats = {
          format: this.format('format', format),
          data: this.format('structuredData', structuredData),
        };
        given.set(step, drop ? null : formats);
      }),
    );
    const layoutAt = (step: string): Layout | null => {
      const own = this.own[step] as Layout;
      const named = step === 'handshake' ? 'error' : step;
      const override = given.get(given.has(named) ? named : 'any');
      if (override === null) return null;
      return {
        tag: tag ?? own.tag,
        format: override?.format ?? own.format,
        structuredData: override?.data ?? own.structuredData,
      };
    };
    return Object.fromEntries([...STEPS, 'handshake'].map((step) => [step, layoutAt(step)]));
  }

  private format(field: string, text: string | undefined): Format | null {
    if (text === undefined) return null;
    const full = Object.hasOwn(NAMED_FORMATS, text) ? NAMED_FORMATS[text] : toByteString(text);
    return within([field], () => compileFormat(full, this.site, this.moment));
  }
}
