// Explains a request, by a dry run through the listener's real rules, filters and routes.
import { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { loadPart } from '../../base/load.js';
import type { Failure } from '../../http/failure.js';
import type { RequestHead } from '../../http/message.js';
import { Session } from '../../http/session.js';
import { TlsInfo } from '../../net/tls/info.js';
import type { Engine } from '../../runtime/engine.js';
import { admit } from '../../stream/admission.js';
import type { LabelMap } from '../../model/labels.js';
import { hashFor, ownServer } from '../../stream/dispatch.js';
import { subsetFor } from '../../stream/subset.js';
import type { Listener } from '../../stream/listener.js';
import { NO_HASH } from '../../upstream/balance/balancer.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { DryStream, type Ending } from './dry-stream.js';
import { arrivalOf, headOf, requestOf } from './question.js';
import { messageOf, pairsOf, Recorder } from './recorder.js';
import type { Explanation, Question, ServerSummary } from './report.js';
import { Sandbox } from './sandbox.js';

export type { Explanation, Question } from './report.js';

const MAX_SERVERS = 100;
/** Only a lookup in DNS takes real time. */
const PATIENCE = 10_000;

type Conclusion = Omit<Explanation, 'listener' | 'via' | 'steps' | 'servers' | 'request'>;

function summarise({ name, address, status, weight, health }: Server): ServerSummary {
  return { name, address, status, weight, check: health?.check?.status };
}

/** Null if it is for the balancer to say when the time comes. */
function serverOf(stream: DryStream, cluster: Cluster): Server | null {
  const own = ownServer(stream, cluster);
  const hash = hashFor(stream, cluster);
  const subset = subsetFor(stream, cluster);
  if (own !== null || hash !== NO_HASH) return own ?? cluster.pick(hash, null, subset);
  if (subset !== null) return null;
  const usable =
    cluster.usableServers === 1 ? [...cluster.servers.values()].filter((one) => one.usable) : [];
  return (
    usable.find(({ settings }) => !settings.backup) ?? (usable.length === 1 ? usable[0] : null)
  );
}

function candidatesOf({ name, usableServers }: Cluster, subset: LabelMap | null): string {
  if (subset !== null) {
    const labels = [...subset].map((label) => label.join('=')).join(', ');
    return `a server of ${name} for the subset {${labels}}`;
  }
  if (usableServers === 0) return `any server of ${name}, which is in a panic`;
  return `one of the ${usableServers} usable servers of ${name}`;
}

function causeOf(failure: Failure | null, actor: string | undefined): string {
  if (failure === null || failure.detail === actor) return `by ${actor}`;
  const { kind, detail } = failure;
  return detail.startsWith(`${kind} `) ? `(${detail})` : `(${kind}: ${detail})`;
}

function originsOf({ route, cluster }: DryStream): string {
  const origins = [route?.origin, cluster?.settings.origin].filter(Boolean);
  return origins.length === 0 ? '' : `, following ${origins.join(' and ')}`;
}

function conclude(stream: DryStream, ending: Ending, actor: string | undefined): Conclusion {
  const { cluster, response, failure } = stream;
  if (ending === 'forwarded' && cluster !== null) {
    const server = serverOf(stream, cluster);
    const { name, usableServers, settings } = cluster;
    const subset = subsetFor(stream, cluster);
    const isUsual = usableServers > 0 && subset === null && !settings.balance.failsInPanic;
    if (server === null && !isUsual && cluster.pick(NO_HASH, null, subset) === null)
      return {
        outcome: 'answered',
        cluster: name,
        status: 503,
        summary: `It gets 503, as ${cluster.describeOutage()}.`,
      };
    const where =
      server === null
        ? `${candidatesOf(cluster, subset)}, by ${settings.balance.method}`
        : `${name}/${server.name} at ${server.address}`;
    return {
      outcome: 'forwarded',
      cluster: name,
      server: server?.name,
      summary: `It goes to ${where}${originsOf(stream)}.`,
    };
  }
  const cause = causeOf(failure, actor) + (failure === null ? originsOf(stream) : '');
  if (ending !== 'answered' || response === null)
    return {
      outcome: 'closed',
      cluster: cluster?.name,
      summary: `Its connection is closed ${cause}.`,
    };
  const { status, headers } = response;
  return {
    outcome: 'answered',
    cluster: cluster?.name,
    status,
    responseHeaders: pairsOf(headers.fields),
    summary: `It gets ${status} ${cause}.`,
  };
}

/** `bytes` are a TCP session's payload. Null means that it has been switched to HTTP. */
function run(
  listener: Listener,
  session: Session,
  request: RequestHead | null,
  bytes: Buffer,
  recorder: Recorder,
): Promise<Conclusion | null> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error('a rule is still waiting')), PATIENCE);
    let over = false;
    const stream = new DryStream(listener, session, request, recorder, (ending) => {
      if (over) return;
      over = true;
      clearTimeout(timer);
      const last = recorder.steps.findLast(
        ({ result, label }) => result !== 'not matched' && !label.includes('after_response'),
      );
      const refused = ending === 'answered' || ending === 'closed';
      if (
        refused &&
        last?.kind === 'filter' &&
        stream.failure?.side !== 'server' &&
        !stream.failure?.kind.startsWith('no_')
      )
        last.result = 'answered';
      recorder.settle();
      resolve(ending === 'switched' ? null : conclude(stream, ending, last?.label));
    });
    if (request !== null) stream.onClientEnd(null);
    else stream.onClientData(bytes, 0, bytes.length);
    stream.onStart();
  });
}

/** Null if the connection gets as far as a stream. */
function whyClosed(listener: Listener, session: Session, recorder: Recorder): string | null {
  const { rules, chains } = listener.settings;
  const admitted =
    rules === null ||
    [rules.connection, rules.session].every((set) => admit(listener, set, session, recorder));
  if (!admitted) return `by ${recorder.steps.at(-1)?.label}`;
  return chains === null ? null : 'as no chain takes it';
}

/** Rejects with an error that says what is wrong with the question. */
export async function explain(engine: Engine, question: Question): Promise<Explanation> {
  const arrival = await arrivalOf(engine, question);
  const { bind, source, destination, secure, host, via } = arrival;
  const certificate = question.identity
    ? await loadPart(() => import('./certificate.js')).certificateFor(question.identity)
    : undefined;
  const sandbox = new Sandbox(engine.driver, arrival.listener);
  const { listener } = sandbox;
  const { mode } = listener.settings;
  const bytes = headOf(question);
  const request = requestOf(bytes, listener.settings);
  const recorder = new Recorder(listener, request);
  const tls = secure
    ? new TlsInfo(
        new TLSSocket(new Socket()),
        host,
        undefined,
        certificate,
        certificate !== undefined,
      )
    : null;
  try {
    const session = new Session(sandbox.connect(source, destination, tls), bind);
    const refusal = tls?.verified ? bind.tls?.refusalOfNames(tls, engine.shared.secrets) : null;
    const closing = refusal ? `as ${refusal}` : whyClosed(listener, session, recorder);
    const conclusion: Conclusion =
      closing === null
        ? ((mode === 'tcp' ? await run(listener, session, null, bytes, recorder) : null) ??
          ((await run(listener, session, request, bytes, recorder)) as Conclusion))
        : { outcome: 'closed', summary: `Its connection is closed ${closing}.` };
    const servers = [
      ...(engine.shared.clusters.get(conclusion.cluster ?? '')?.servers.values() ?? []),
    ];
    return {
      listener: listener.name,
      via,
      steps: recorder.steps,
      ...conclusion,
      servers: servers.slice(0, MAX_SERVERS).map(summarise),
      request: messageOf(request),
    };
  } finally {
    tls?.raw.destroy();
    sandbox.close();
  }
}
