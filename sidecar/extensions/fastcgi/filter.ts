// A cluster's FastCGI application: tells the mux what to run for each attempt, and logs its stderr.
import { loadPart } from '../../base/load.js';
import { Regex } from '../../base/regex.js';
import type { FilterSite } from '../../filters/kind.js';
import type { Notices } from '../../filters/log/notices.js';
import { withAcls } from '../../filters/own-acls.js';
import { Failure } from '../../http/failure.js';
import { isToken } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { FastcgiApp } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Socket } from '../../net/socket.js';
import type { Condition, RuleContext } from '../../rules/context.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { MuxPlan } from '../../upstream/muxes.js';
import { deriveAsHaproxy, NEVER_PASSED, PLAIN_NAME, usualParams } from './params.js';
import { leavesFolder, scriptOf } from './script.js';
import { FastcgiUpstream, type Invocation } from './upstream.js';

/** A longer line of stderr is logged in parts. */
const MAX_LINE = 8192;

function isAsHaproxy({ cluster }: Stream): boolean {
  return cluster?.settings.responseLimits.asHaproxy !== undefined;
}

class Run implements FilterHooks, Invocation {
  params = new Map<string, string>();
  readonly keepConnection: boolean;
  private line = '';

  constructor(
    private readonly app: Application,
    private readonly stream: Stream,
  ) {
    this.keepConnection = app.keepsConnections;
  }

  onAttempt(stream: Stream, { server }: ServerAttempt): void {
    if (server.transport.protocol !== 'fastcgi') return;
    const params = this.app.paramsOf(stream);
    if (params instanceof Map) this.params = params;
    else stream.fail(new Failure('bad_request', params));
  }

  onConnect(_: Stream, { upstream }: ServerAttempt): void {
    if (upstream instanceof FastcgiUpstream) upstream.invocation = this;
  }

  /** A script leaves the date to its web server. */
  onResponse(stream: Stream): Verdict {
    const { response, clock } = stream;
    if (this.params.size > 0 && isAsHaproxy(stream) && response?.headers.has('date') === false)
      response.headers.add('date', new Date(clock.epoch + clock.now).toUTCString());
    return Verdict.Continue;
  }

  onAttemptEnd(): void {
    this.onStderr('\n');
  }

  onStderr(text: string): void {
    const { log } = this.app;
    if (log === null) return;
    const lines = (this.line + text).split(/\r?\n/);
    this.line = lines.pop() as string;
    if (this.line.length > MAX_LINE) {
      lines.push(this.line);
      this.line = '';
    }
    for (const line of lines) if (line !== '') log(this.stream, 'err', line);
  }
}

function stderrLogOf({ stderrLog, logTag }: FastcgiApp, site: FilterSite): Notices | null {
  if (stderrLog === undefined) return null;
  const { noticesOf } = loadPart(() => import('../../filters/log/notices.js'));
  return noticesOf(site, 'stderrLog', stderrLog, logTag);
}

class Application implements Filter {
  readonly name = 'fastcgi';
  readonly keepsConnections: boolean;
  readonly log: Notices | null;
  private readonly docroot: string;
  private readonly index: string;
  private readonly passesOddNames: boolean;
  private readonly splitter: Regex | null;
  private readonly passed: readonly { name: string; holds: Condition }[];
  private readonly params: readonly {
    name: string;
    holds: Condition;
    format(context: RuleContext): string;
  }[];

  constructor(spec: FastcgiApp, site: FilterSite) {
    const { docroot, index = '', pathInfo, params = [], passHeaders = [] } = spec;
    if (docroot === undefined) throw new FieldError(['docroot'], 'is required');
    if (leavesFolder(index)) throw new FieldError(['index'], 'cannot have ".."');
    if (pathInfo !== undefined && !/(^|[^\\])\((?!\?[^P<])/.test(pathInfo))
      throw new FieldError(['pathInfo'], "needs a group for the script's name");
    const condition = withAcls(site, ['acls'], spec.acls);
    this.keepsConnections = spec.closeConnections !== true;
    this.docroot = toByteString(docroot).replace(/(?<=.)\/$/, '');
    this.passesOddNames = spec.passOddNames === true;
    this.index = toByteString(index);
    this.splitter =
      pathInfo === undefined ? null : within(['pathInfo'], () => new Regex(toByteString(pathInfo)));
    this.passed = passHeaders.map(({ name = '', condition: text }, at) => {
      if (!isToken(name) || NEVER_PASSED.includes(name.toLowerCase()))
        throw new FieldError(['passHeaders', at, 'name'], `"${name}" cannot be passed`);
      return { name: name.toLowerCase(), holds: condition(['passHeaders', at, 'condition'], text) };
    });
    this.params = params.map(({ name = '', value = '', condition: text }, at) => {
      if (!/^[!-<>-~]+$/.test(name))
        throw new FieldError(['params', at, 'name'], `"${name}" cannot name a parameter`);
      return {
        name,
        holds: condition(['params', at, 'condition'], text),
        format: site.format(['params', at, 'value'], value, 'request'),
      };
    });
    this.log = stderrLogOf(spec, site);
  }

  attach(stream: Stream): FilterHooks | null {
    return stream.request === null ? null : new Run(this, stream);
  }

  forCheck(request: RequestHead, { local, remote }: Socket): Invocation | null {
    const script = scriptOf(request.path, this.splitter, this.index);
    if (typeof script === 'string') return null;
    const client = { source: local, destination: remote, secure: false };
    const params = usualParams(request, client, this.docroot, script, ['authorization']);
    return { params, keepConnection: false, onStderr() {} };
  }

  /** Gives the reason if the request cannot be run. */
  paramsOf(stream: Stream): Map<string, string> | string {
    const { source, destination, session } = stream;
    const request = stream.request as RequestHead;
    const script = scriptOf(request.path, this.splitter, this.index);
    if (typeof script === 'string') return script;
    const passed = this.passed.filter(({ holds }) => holds(stream)).map(({ name }) => name);
    if (this.passesOddNames)
      passed.push(
        ...request.headers.fields.filter((text, at) => at % 2 === 0 && !PLAIN_NAME.test(text)),
      );
    const client = { source, destination, secure: session.socket.tls !== null };
    const params = usualParams(request, client, this.docroot, script, passed);
    const given = new Set<string>();
    for (const { name, holds, format } of this.params) {
      const value = holds(stream) ? format(stream) : '';
      if (value === '') continue;
      params.set(name, value);
      given.add(name);
    }
    if (isAsHaproxy(stream)) deriveAsHaproxy(params, given, request);
    return params;
  }
}

export function create(spec: FastcgiApp, site: FilterSite): Filter {
  return new Application(spec, site);
}

export function openMux({ socket, host, reusable, checked }: MuxPlan): FastcgiUpstream {
  if (checked === null) return new FastcgiUpstream(socket, host, reusable);
  const app = checked.filters.find((filter) => filter instanceof Application);
  return new FastcgiUpstream(socket, host, reusable, (head) => app?.forCheck(head, socket) ?? null);
}
