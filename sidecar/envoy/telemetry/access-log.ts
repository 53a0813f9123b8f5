// The filter that writes an access log in Envoy's formats.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { FilterSite } from '../../filters/kind.js';
import { compileOpener, sharedOutput, type Opener } from '../../filters/log/outputs.js';
import { SilentExchange } from '../../filters/log/silent.js';
import { Failure } from '../../http/failure.js';
import type { Session } from '../../http/session.js';
import type { AccessLog } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import type { Filter, FilterHooks } from '../../stream/filter.js';
import type { Listener } from '../../stream/listener.js';
import { Meter } from '../../stream/meter.js';
import type { Stream } from '../../stream/stream.js';
import { LineWriter } from '../../telemetry/logs/line-writer.js';
import { compileFormat, type Format } from './format.js';
import { compileJsonFormat } from './json-format.js';
import { compileLogCondition, type Logged, type LogTest } from './log-condition.js';
import { LOG_FILE_RULE, mayWriteLog } from './log-files.js';
import { needsMeter } from './metered-operators.js';
import { NO_CHAIN } from './outcome.js';
import { remembered } from './remembered.js';

type Write = (stream: Logged) => void;

function isStandardStream(path: string): boolean {
  return path === 'stdout' || path === 'stderr';
}

function fileOpener(path: string): Opener {
  const key = `file:${path}`;
  return (host) =>
    sharedOutput(host, key, () => {
      try {
        return new LineWriter(path, host.clock, host.diagnostics);
      } catch (error) {
        host.diagnostics.error('log', `${messageOf(error)}; its lines go to standard output`);
        return compileOpener('stdout', false)(host);
      }
    });
}

function compileLines(path: string, format: Format): Write {
  const open = isStandardStream(path) ? compileOpener(path, false) : fileOpener(path);
  return (stream) => {
    const { shared, diagnostics } = stream.listener;
    open({ clock: stream.clock, shared, diagnostics }).write(format(stream));
  };
}

function formatOf({ text, json, omitEmpty = false }: AccessLog): Format | null {
  if (json !== undefined) return within(['json'], () => compileJsonFormat(json, omitEmpty));
  if (text === undefined) return null;
  return within(['text'], () => compileFormat(text, omitEmpty ? '' : '-'));
}

/** A closed socket no longer knows its own address, so that is asked for while it is open. */
function keepAddresses({ socket }: { readonly socket: Session['socket'] | null }): void {
  void socket?.local;
}

function startMeter(stream: Stream): void {
  stream.meter ??= new Meter(stream.clock);
  // A request with no body has ended before its filters are attached.
  if (stream.request?.bodyLength === 0) stream.meter.requestEndedAt = stream.openedAt;
}

class AccessLogFilter implements Filter, FilterHooks {
  readonly explains = true;
  private readonly write: Write;
  private readonly test: LogTest | null;
  private readonly connections: boolean;
  private readonly metered: boolean;

  constructor(
    readonly name: string,
    log: AccessLog,
  ) {
    const { only, path = 'stdout' } = log;
    const format = formatOf(log);
    if (log.collector !== undefined)
      this.write = loadPart(() => import('./log-records.js')).compileRecords(log, format);
    else if (format === null) throw new Error('needs a format: text or json');
    else this.write = compileLines(path, format);
    this.test = only === undefined ? null : within(['only'], () => compileLogCondition(only));
    this.connections = log.connections === true;
    this.metered = needsMeter(JSON.stringify(log));
  }

  attach(stream: Stream): FilterHooks | null {
    const { session, listener, mode, dry } = stream;
    if (dry) return null;
    if (this.metered) startMeter(stream);
    keepAddresses(session);
    if (!this.connections || mode === 'tcp') return this;
    if (session.streams === 1)
      session.watch({ onClose: () => this.logConnection(listener, session, null) });
    return null;
  }

  onConnect({ meter }: Stream, attempt: ServerAttempt): void {
    keepAddresses(attempt);
    if (attempt.upstream !== null) meter?.onConnect(attempt.upstream);
  }

  onSend({ meter }: Stream): void {
    meter?.onSend();
  }

  onEnd(stream: Stream): void {
    if (stream.ruleState?.logLevel !== 'silent') this.log(stream);
  }

  onUnserved(listener: Listener, session: Session): void {
    if (!this.connections) return;
    const hasNoChain = listener.settings.chains !== null && session.handshakeFault === null;
    this.logConnection(listener, session, hasNoChain ? new Failure('no_route', NO_CHAIN) : null);
  }

  private logConnection(listener: Listener, session: Session, failure: Failure | null): void {
    const connection = new SilentExchange(listener, session, 'tcp');
    connection.failure = failure;
    this.log(connection);
  }

  private log(stream: Logged): void {
    if (this.test === null || this.test(stream)) this.write(stream);
  }
}

const filterOf = remembered((name: string, log: AccessLog) => new AccessLogFilter(name, log));

export function create(log: AccessLog, { name, local }: FilterSite): Filter {
  const { path = 'stdout' } = log;
  if (!isStandardStream(path) && !local && !mayWriteLog(path))
    throw new FieldError(['path'], LOG_FILE_RULE);
  return filterOf(name, log);
}
