// Lets a service take its time over an answer, while its rule waits and traffic goes on.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf } from '../../base/diagnostics.js';
import { ownHead } from '../../http/message.js';
import { Outcome, type RuleContext } from '../../rules/context.js';
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliHost, CliSession, Output } from '../cli/command.js';

const MAX_AT_ONCE = 8;
const MAX_BODY_BYTES = 64 * 1024 * 1024;
/** About a millisecond's work. */
const SLICE_CHARACTERS = 32 * 1024;

export interface Answer {
  readonly status: number;
  readonly fields: readonly string[];
  /** Each string is a line. */
  readonly body: Iterable<Output>;
}

/** All that an answer may depend on, so that the main process can make it for a worker. */
export type Asking = Pick<RuleContext, 'request' | 'payload'>;
export type Answerer = (asking: Asking, args: readonly string[], local: boolean) => Promise<Answer>;

export function plainAnswer(status: number, text: string): Answer {
  return { status, fields: ['content-type', 'text/plain; charset=utf-8'], body: [text] };
}

/** Services read and change things as a client of the CLI does. */
export function sessionOf(engine: Engine, host: CliHost, level: CliSession['level']): CliSession {
  return {
    engine,
    host,
    level,
    preferences: {
      mode: 'single',
      timedPrompt: false,
      severity: 'none',
      timeout: Infinity,
      switches: new Set(),
    },
    closed: false,
    interrupted: false,
    close() {},
  };
}

/** Resolves once no update is under way, so that a report does not start from half of one. */
export function updatesApplied({ store }: Engine): Promise<void> {
  return store.inTurn(() => Promise.resolve());
}

export async function gather(
  body: Iterable<Output>,
  context: Pick<RuleContext, 'failure'>,
): Promise<Buffer> {
  const slices: Buffer[] = [];
  let size = 0;
  let text = '';
  for (const piece of body) {
    if (typeof piece === 'string') text += `${piece}\n`;
    else text += 'raw' in piece ? piece.raw : `${piece.text}\n`;
    if (text.length < SLICE_CHARACTERS) continue;
    const slice = Buffer.from(text);
    slices.push(slice);
    size += slice.length;
    text = '';
    if (size > MAX_BODY_BYTES)
      throw new Error(`the report is larger than ${MAX_BODY_BYTES} bytes; ask for a scope`);
    await nextTurn();
    if (context.failure !== null) break;
  }
  return Buffer.concat([...slices, Buffer.from(text)]);
}

export function serviceOf(
  answer: (...call: Parameters<Service>) => Answer | Promise<Answer>,
): Service {
  /** Null while the answer is being made. */
  const sends = new WeakMap<RuleContext, (() => void) | null>();
  let running = 0;

  async function prepare(...call: Parameters<Service>): Promise<() => void> {
    const [context] = call;
    running++;
    try {
      const { status, fields, body } = await (running > MAX_AT_ONCE
        ? plainAnswer(503, `At most ${MAX_AT_ONCE} reports are made at once.`)
        : answer(...call));
      const bytes = await gather(body, context);
      const head = ownHead(status, [
        'cache-control',
        'no-cache',
        'x-content-type-options',
        'nosniff',
        ...fields,
      ]);
      return () => context.respond(head, bytes);
    } catch (error) {
      context.listener.diagnostics.error('services', messageOf(error));
      return () => context.respondWithPage(500);
    } finally {
      running--;
    }
  }

  return (context, args, local) => {
    const send = sends.get(context);
    if (send) {
      context.state.deadline = -1;
      send();
      return Outcome.Stop;
    }
    if (send === undefined) {
      sends.set(context, null);
      void prepare(context, args, local).then((ready) => {
        sends.set(context, ready);
        context.wake();
      });
    }
    context.state.deadline = Infinity;
    return Outcome.Wait;
  };
}
