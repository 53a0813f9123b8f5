// One call of `envoy_on_request` or `envoy_on_response`, and the handle that it is given.
import { messageOf } from '../../../base/diagnostics.js';
import { Failure } from '../../../http/failure.js';
import { isBodiless, type RequestHead, type ResponseHead } from '../../../http/message.js';
import type { Direction } from '../../../rules/context.js';
import { LOG_LEVELS } from '../../../rules/sample.js';
import type { Stream } from '../../../stream/stream.js';
import type { Script } from '../script.js';
import type { Args } from '../vm/args.js';
import { Job } from '../vm/job.js';
import { handle, type Ref } from '../vm/values.js';
import { body } from './body.js';
import { httpCall } from './call.js';
import { envoyClass, textAt } from './class.js';
import { HEADERS, responseOf } from './headers.js';
import { CONNECTION, STREAM_INFO } from './info.js';
import { UNSUPPORTED } from './prelude.js';

const MICROSECOND = 1;

function logAt(level: string): (run: Run, args: Args) => void {
  return ({ script }, args) => script.log(LOG_LEVELS.indexOf(level), textAt(args, 1));
}

function respond(run: Run, args: Args): void {
  if (run.direction === 'response') throw new Error('it is not possible in the response path');
  const head = responseOf(args.table(1));
  const hasText = args.has(2) && !isBodiless('GET', head.status);
  const text = Buffer.from(hasText ? textAt(args, 2) : '', 'latin1');
  if (text.length > 0 && !head.headers.has('content-type'))
    head.headers.add('content-type', 'text/plain');
  run.endWith(() => run.stream.respond(head, text));
}

const STREAM_HANDLE = envoyClass(
  'StreamHandle',
  {
    headers: (run) => handle(HEADERS, run),
    streamInfo: (run) => handle(STREAM_INFO, run),
    connection: (run) => handle(CONNECTION, run),
    body,
    httpCall,
    respond,
    logTrace: logAt('debug'),
    logDebug: logAt('debug'),
    logInfo: logAt('info'),
    logWarn: logAt('warning'),
    logErr: logAt('err'),
    logCritical: logAt('crit'),
    base64Escape: (_, args) => args.view(1).toString('base64'),
    timestamp(_, args) {
      if (args.integer(1, 0) !== 0) throw new Error('the format must be MILLISECOND');
      return Date.now();
    },
    timestampString: (_, args) =>
      String(Date.now() * (args.integer(1, 0) === MICROSECOND ? 1000 : 1)),
  },
  `bodyChunks trailers metadata filterContext importPublicKey verifySignature connectionStreamInfo
  setUpstreamOverrideHost clearRouteCache route virtualHost stats`,
);

export class Run {
  readonly job: Job;
  readonly head: RequestHead | ResponseHead;
  /** The script has changed the head. */
  edited = false;
  /** The whole body has come. */
  hasBody = false;
  bodyDeadline: number | null = null;
  private ending: (() => void) | null = null;

  /** Without `onWake` the script cannot wait. */
  constructor(
    readonly script: Script,
    callee: Ref,
    readonly stream: Stream,
    readonly direction: Direction,
    onWake?: () => void,
    handleClass = STREAM_HANDLE,
  ) {
    this.head = stream[direction] as RequestHead | ResponseHead;
    const options = { timeout: script.timeouts.session, onWake };
    this.job = new Job(script.vm, callee, [handle(handleClass, this)], options);
  }

  /** Runs the script until it ends or waits. Returns whether the message may pass. */
  advance(): boolean {
    try {
      if (!this.job.run()) return false;
    } catch (error) {
      const message = messageOf(error);
      this.script.report(message);
      // As in Envoy, the message goes on as the script has left it. But Envoy would have run a script
      // that only met something which we lack to its end, where it might have refused the request.
      if (message.includes(UNSUPPORTED) && this.direction === 'request') {
        const detail = 'a Lua script has used something that is not supported';
        this.ending = () => this.stream.fail(new Failure('denied', detail, 'answered', 500));
      }
    }
    this.ending?.();
    return this.ending === null;
  }

  /** Ends the script. `ending` runs once Lua has been left, since it may call the script again. */
  endWith(ending: () => void): void {
    this.ending = ending;
    this.job.finish();
  }

  refuse(why: string, status: number): void {
    const failure = new Failure('denied', `a Lua script ${why}`, 'answered', status);
    this.endWith(() => this.stream.fail(failure));
  }
}
