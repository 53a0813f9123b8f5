// `httpCall`: a script's own request to a cluster.
import { nameOf } from '../../../envoy/config/site.js';
import { Caller, type Reply } from '../../../filters/call.js';
import { Failure } from '../../../http/failure.js';
import type { Args } from '../vm/args.js';
import { decode, Results, WAIT, type Outcome, type Table, type Value } from '../vm/values.js';
import { MAX_BODY_BYTES } from './body.js';
import { requestOf } from './headers.js';
import type { Run } from './run.js';

/** Also for a call that sets none. */
const MAX_TIMEOUT = 3_600_000;
const OPTIONS = [
  'asynchronous',
  'timeout_ms',
  'trace_sampled',
  'return_duplicate_headers',
  'send_xff',
];

function optionsOf(args: Args): Table {
  const given = args.value(4);
  if (!(given instanceof Map))
    return new Map<Value, Value>()
      .set('timeout_ms', args.integer(4))
      .set('asynchronous', args.flag(5));
  for (const key of given.keys())
    if (!OPTIONS.includes(String(key))) throw new Error(`"${String(key)}" is not an option`);
  return given;
}

/** A call that fails has a response too. */
function resultsOf(result: Reply | Failure, keepsDuplicates: boolean): Value[] {
  if (result instanceof Failure) {
    if (result.kind === 'deadline_exceeded')
      return [{ ':status': '504' }, 'upstream request timeout'];
    return [{ ':status': '503' }, 'upstream connect error or disconnect/reset before headers'];
  }
  const { status, headers } = result.head;
  const table: Table = new Map([[':status', String(status)]]);
  for (let at = 0; at < headers.fields.length; at += 2) {
    const values = headers.getAll(headers.fields[at]);
    table.set(headers.fields[at], keepsDuplicates && values.length > 1 ? values : values.at(-1));
  }
  return [table, result.body.length > 0 ? result.body : undefined];
}

/** Returns what cancels it. */
function send(
  { stream, script }: Run,
  args: Args,
  options: Table,
  done: (result: Reply | Failure) => void,
): () => void {
  const cluster = nameOf(decode(args.text(1)));
  if (!stream.listener.shared.clusters.has(cluster))
    throw new Error(`there is no cluster "${cluster}"`);
  const wanted = Number(options.get('timeout_ms') ?? 0);
  if (!(wanted >= 0)) throw new Error('the timeout must be 0 or more');
  const timeout = Math.min(wanted || MAX_TIMEOUT, MAX_TIMEOUT);
  const head = requestOf(args.table(2));
  const payload = Buffer.from(args.has(3) ? args.text(3) : '', 'latin1');
  if (payload.length > 0) head.headers.set('content-length', String(payload.length));
  const caller = new Caller({ cluster, timeout, maxReplyBytes: MAX_BODY_BYTES });
  const open = {
    close(): void {
      if (script.open.delete(open)) call?.cancel();
    },
  };
  script.admit(open);
  const call = caller.send(stream, head, payload, (result) => {
    script.open.delete(open);
    done(result);
  });
  return () => open.close();
}

export function httpCall(run: Run, args: Args): Outcome {
  const options = optionsOf(args);
  if (options.get('asynchronous') === true) return void send(run, args, options, () => {});
  const keepsDuplicates = options.get('return_duplicate_headers') === true;
  const results = run.job.waitFor((settle) =>
    send(run, args, options, (result) => settle(() => resultsOf(result, keepsDuplicates))),
  );
  return results === WAIT ? WAIT : new Results(results as Value[]);
}
