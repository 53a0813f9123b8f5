// Takes runtime commands to the workers. Those that change a resource get there by the store.
import { messageOf } from '../../base/diagnostics.js';
import type { PatternSet } from '../../rules/patterns/set.js';
import type { Engine } from '../../runtime/engine.js';
import type { RemoteWorker } from '../../workers/relay.js';
import type { CliSession, Output, Reply, Runner } from '../cli/command.js';
import { textOf } from '../config/lines.js';
import type { Edits, Order, WorkerCalls } from './calls.js';

const SET_COMMANDS = /^(add|del|set|clear|prepare|commit) (map|acl)$/;
/** Besides those, these change what each process keeps for itself. */
const REPEATED = ['set var', 'set log-level', 'clear counters', 'shutdown sessions server'];
/** Each worker has its own answer. */
const ASKED = ['show sess', 'show errors', 'show cache'];
const AIMABLE = /^((show|get) |shutdown session$)/;
/** These need the workers' latest figures. */
const READS_FIGURES = /^(show|del|wait|(set|clear) table)/;
const WRITES_TABLE = /^(set|clear) table$/;

function isAskedOfAll({ name, words }: Order): boolean {
  // With no words, it only lists the rings, which every process has alike.
  if (name === 'show events') return words.length > 0;
  return ASKED.includes(name);
}

export class Commands {
  /** The sets that differ from their resource. */
  private readonly edited = new WeakSet<PatternSet>();
  /** By variable: the last command that set it, and to what. */
  private readonly variables = new Map<string, { order: Order; value: unknown }>();

  constructor(
    private readonly engine: Engine,
    private readonly serving: () => RemoteWorker<WorkerCalls>[],
  ) {}

  readonly run: Runner = async (name, command, words, session, payload) => {
    const order = { name, words: words.rest(), payload, level: session.level };
    const own = async (): Promise<Reply> => command.run(words, session, payload);
    if (session.worker !== undefined) return this.askOne(session.worker, order);
    if (name === 'shutdown session')
      throw new Error(
        'Each worker numbers its own streams; name one, as in "@1 shutdown session ID".',
      );
    if (isAskedOfAll(order)) return this.askAll(order, await own());
    if (SET_COMMANDS.test(name) || REPEATED.includes(name)) return this.repeat(order, session, own);
    if (READS_FIGURES.test(name)) await this.engine.workers?.gather();
    const reply = await own();
    if (WRITES_TABLE.test(name)) await this.engine.workers?.gather();
    return reply;
  };

  /** For a new worker. */
  edits(): Edits {
    const { shared } = this.engine;
    const sets = [...shared.patternSets].filter(([, set]) => this.edited.has(set));
    const variables = [...this.variables].filter(
      ([name, { value }]) => shared.processVariables.get(name) === value,
    );
    return {
      sets: new Map(sets.map(([name, set]) => [name, set.save()])),
      orders: variables.map(([, { order }]) => order),
    };
  }

  private askOne(number: number, order: Order): Promise<Output[]> {
    const worker = this.serving().find((one) => one.number === number);
    if (worker === undefined) throw new Error(`No worker ${number} is serving.`);
    if (!AIMABLE.test(order.name))
      throw new Error('One worker takes only "show", "get" and "shutdown session".');
    return worker.call('run', order);
  }

  private async *askAll(order: Order, own: Reply): AsyncGenerator<Output> {
    if (order.name === 'show events' && order.words.some((word) => /^-.*w/.test(word)))
      throw new Error('-w is not supported with --workers.');
    yield* own;
    for (const worker of this.serving()) {
      yield `# worker ${worker.number}`;
      yield* await worker.call('run', order).catch((error) => [messageOf(error)]);
    }
  }

  /** It takes the store's turn, so that every process has updates and commands in one order. */
  private async repeat<T>(given: Order, session: CliSession, own: () => Promise<T>): Promise<T> {
    const { store, shared, workers } = this.engine;
    if (given.name === 'clear counters') await workers?.gather();
    return store.inTurn(async () => {
      const words = [...given.words];
      const set = SET_COMMANDS.test(given.name)
        ? this.spellOut(words, given.name, session)
        : undefined;
      const order = { ...given, words };
      const reply = await own();
      if (set !== undefined) this.edited.add(set);
      if (order.name === 'set var')
        this.variables.set(words[0], { order, value: shared.processVariables.get(words[0]) });
      await Promise.all(this.serving().map((worker) => this.tell(worker, order)));
      return reply;
    });
  }

  private async tell(worker: RemoteWorker<WorkerCalls>, order: Order): Promise<void> {
    try {
      await worker.call('run', order);
    } catch (error) {
      const failure = `worker ${worker.number}: "${order.name}" failed: ${messageOf(error)}`;
      this.engine.diagnostics.warn('workers', failure);
    }
  }

  /** Puts names in place of references, which hold only in this process. Returns the set that is meant. */
  private spellOut(words: string[], command: string, { host }: CliSession): PatternSet | undefined {
    const at = /^@\d+$/.test(words[0] ?? '') ? 1 : 0;
    const { patternSets } = this.engine.shared;
    const ids = [...patternSets.keys()].map((name) => {
      if (!host.setIds.has(name)) host.setIds.set(name, host.nextSetId++);
      return [name, `#${host.setIds.get(name)}`];
    });
    const [name] = ids.find((known) => known.includes(textOf(words[at] ?? ''))) ?? [];
    const set = patternSets.get(name);
    if (set === undefined) return undefined;
    words[at] = Buffer.from(name).toString('latin1');
    if (/^(del|set) /.test(command) && /^#0x[\da-f]+$/i.test(words[1] ?? '')) {
      const entry = [...set.entries].find(({ id }) => id === Number(words[1].slice(1)));
      if (entry !== undefined && set.withKey(entry.key).length === 1) words[1] = entry.key;
    }
    return set;
  }
}
