// A listener's traffic log: decides when a stream is logged, and gives each target its line.
import type { Session } from '../../http/session.js';
import type { Log, Mode } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { wentWrong } from '../../rules/converters/troubleshooting.js';
import type { RuleContext, Site } from '../../rules/context.js';
import type { LogMoment } from '../../rules/formats/aliases.js';
import { LOG_LEVELS } from '../../rules/sample.js';
import type { Exchange } from '../../stream/exchange.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Listener, ListenerLog } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import type { LogHost } from '../../telemetry/logs/ring.js';
import { newMessage } from '../../telemetry/logs/syslog.js';
import {
  checkHeaderField,
  LayoutCompiler,
  STREAM_STEPS,
  type Layout,
  type Layouts,
} from './layouts.js';
import { SilentExchange } from './silent.js';
import { numberOf, Target } from './target.js';

const ERROR_LEVEL = LOG_LEVELS.indexOf('err');
const USUAL_LEVEL = LOG_LEVELS.indexOf('info');

/** What %OG says. A rule set's step is its own origin. */
const ORIGINS: Record<string, string | undefined> = {
  ...Object.fromEntries(STREAM_STEPS.map((step) => [step, `txn_${step}`])),
  error: 'sess_error',
  handshake: 'sess_killed',
};

const lacksRequest = ({ mode, request }: Stream): boolean => mode === 'http' && request === null;

/** The hooks of one stream, for a log that writes before the end. */
class Steps implements FilterHooks {
  private written = false;

  constructor(
    private readonly log: LogFilter,
    private readonly steps: ReadonlySet<string>,
    /** The end is logged if no step was reached. */
    private readonly early: boolean,
  ) {}

  onRequest(stream: Stream): Verdict {
    this.reach(stream, 'accept');
    if (stream.mode === 'http') this.reach(stream, 'request');
    return Verdict.Continue;
  }

  onConnect(stream: Stream): void {
    this.reach(stream, 'connect');
  }

  onResponse(stream: Stream): Verdict {
    if (stream.mode === 'http') this.reach(stream, 'response');
    return Verdict.Continue;
  }

  onEnd(stream: Stream): void {
    if (this.steps.has('close') || lacksRequest(stream) || (this.early && !this.written))
      this.log.onEnd(stream);
  }

  private reach(stream: Stream, step: string): void {
    if (!this.steps.has(step)) return;
    this.written = true;
    this.log.writeStep(stream, step, this.early);
  }
}

export class LogFilter implements Filter, FilterHooks, ListenerLog {
  readonly name = 'log';
  private readonly moment: LogMoment = { origin: '', early: false, count: 0 };
  /** One for all lines, as targets keep nothing of it. */
  private readonly message = newMessage(0, '');
  private readonly profiles = new Map<string, Layouts>();
  private readonly targets: { readonly target: Target; readonly layouts: Layouts }[];
  /** Null when only the end is logged. */
  private readonly steps: ReadonlySet<string> | null;
  private readonly early: boolean;
  private host: LogHost | null = null;

  constructor(
    private readonly spec: Log,
    mode: Mode,
    site: Site,
  ) {
    const { targets = [], profiles = [], steps, hostname } = spec;
    if (targets.length === 0) throw new FieldError(['targets'], 'a log needs at least one');
    steps?.forEach((step, index) => within(['steps', index], () => numberOf(step, STREAM_STEPS)));
    this.early = spec.early === true && steps === undefined;
    const chosen = this.early ? [mode === 'tcp' ? 'connect' : 'response'] : steps;
    this.steps = chosen === undefined ? null : new Set(chosen);
    this.message.pid = String(process.pid);
    if (hostname !== undefined) this.message.hostname = checkHeaderField('hostname', hostname, 255);

    const compiler = new LayoutCompiler(spec, mode, site, this.moment);
    profiles.forEach((profile, index) =>
      within(['profiles', index], () => {
        const { name = '' } = profile;
        if (name === '' || this.profiles.has(name))
          throw new FieldError(['name'], 'each profile needs a name of its own');
        this.profiles.set(name, compiler.profile(profile));
      }),
    );
    this.targets = targets.map((target, index) =>
      within(['targets', index], () => {
        const { profile } = target;
        const layouts = profile === undefined ? compiler.own : this.profiles.get(profile);
        if (layouts === undefined)
          throw new FieldError(['profile'], `the log has no profile "${profile}"`);
        const header = hostname === undefined ? 'local' : 'rfc3164';
        return { target: new Target(target, header, site), layouts };
      }),
    );
  }

  attach(): FilterHooks {
    return this.steps === null ? this : new Steps(this, this.steps, this.early);
  }

  onEnd(stream: Stream): void {
    if (this.spec.skipEmpty && stream.bytesReceived === 0) return;
    // HAProxy marks the totals of every line in an early log.
    const marked = this.early && stream.listener.settings.asHaproxy !== undefined;
    this.writeStep(stream, lacksRequest(stream) ? 'error' : 'close', marked);
  }

  onClosed(listener: Listener, session: Session): void {
    if (session.streams > 0) return;
    const fault = session.handshakeFault;
    const isEmpty = fault === null || fault.cause === 'closed' || fault.cause === 'timeout';
    if (isEmpty && this.spec.skipEmpty) return;
    if (fault === null && listener.settings.mode !== 'http') return;
    this.writeStep(new SilentExchange(listener, session), fault ? 'handshake' : 'error', false);
  }

  writeStep(stream: Exchange, step: string, early: boolean): void {
    if (!this.spec.errorsOnly || wentWrong(stream)) this.write(stream, step, early, undefined);
  }

  writeNow(context: RuleContext, origin: string, profile: string | undefined): void {
    const layouts = profile === undefined ? undefined : this.profiles.get(profile);
    this.write(context as Exchange, origin, false, layouts);
  }

  writeText(stream: Exchange, level: number, text: string): void {
    const { message } = this;
    const { clock } = stream;
    const host = this.hostOf(stream);
    Object.assign(message, { time: clock.epoch + clock.now, level, text, structuredData: '' });
    for (const { target, layouts } of this.targets) {
      message.tag = layouts.close?.tag ?? message.tag;
      if (target.takes(level)) target.send(host, message);
    }
  }

  private hostOf({ clock, listener }: Exchange): LogHost {
    return (this.host ??= { clock, shared: listener.shared, diagnostics: listener.diagnostics });
  }

  private write(stream: Exchange, step: string, early: boolean, chosen: Layouts | undefined): void {
    const given = stream.ruleState?.logLevel ?? null;
    if (given === 'silent') return;
    const { moment, message, targets } = this;
    const { clock, listener } = stream;
    const host = this.hostOf(stream);
    moment.origin = ORIGINS[step] ?? step;
    moment.early = early;
    moment.count = listener.logged++;
    message.time = clock.epoch + clock.now;
    if (given !== null) message.level = LOG_LEVELS.indexOf(given);
    else message.level = this.spec.raiseErrors && wentWrong(stream) ? ERROR_LEVEL : USUAL_LEVEL;

    let last: Layout | null = null;
    for (const { target, layouts } of targets) {
      const layout = (chosen ?? layouts)[step];
      if (layout === null || !target.takes(message.level)) continue;
      if (layout.format !== last?.format) message.text = layout.format(stream);
      message.structuredData = layout.structuredData?.(stream) ?? '';
      message.tag = layout.tag;
      last = layout;
      target.send(host, message);
    }
  }
}
