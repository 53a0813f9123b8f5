// A stream as a script sees it: the TXN class.
import { Failure } from '../../../http/failure.js';
import { ACTIONS } from '../../../rules/compile.js';
import type { Direction, RuleContext } from '../../../rules/context.js';
import { Slot } from '../../../rules/slot.js';
import { Words, type ActionSite } from '../../../rules/keyword.js';
import { LOG_LEVELS } from '../../../rules/sample.js';
import { readVariable, unsetVariable, writeVariable } from '../../../rules/variables.js';
import type { Exchange } from '../../../stream/exchange.js';
import type { Args } from '../vm/args.js';
import { handle, type LuaClass, type Methods, type Ref, type Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { Channel, CHANNEL, HTTP_MESSAGE } from './channel.js';
import { HTTP } from './http.js';
import { logMethods } from './log.js';
import { Reply, REPLY } from './reply.js';
import { fromSample, remembered, SAMPLE_CLASSES, toSample } from './samples.js';

/** Of each scope. Scripts can make up names, which rules cannot. */
const MAX_VARIABLES = 10_000;

const VARIABLE_NAME = /^(proc|p?sess|p?txn|p?req|p?res|check)\.[\w.]+$/;

const PRIVATE_DATA = new Slot<Map<Script, Ref>>();

export class Txn {
  /** How the script has asked to end the stream. Its caller does so, once Lua has returned. */
  ending: (() => void) | null = null;
  readonly channels: Record<Direction, Channel> = {
    request: new Channel(this, 'request'),
    response: new Channel(this, 'response'),
  };

  constructor(
    readonly script: Script,
    readonly context: RuleContext,
    readonly use: 'action' | 'fetch' | 'filter' | 'service',
  ) {}

  get owner(): string {
    return this.context.cluster?.name ?? this.context.listener.name;
  }

  /** Runs an action of the rule language, whose words are taken as they are. */
  act(direction: Direction, action: string, ...words: string[]): void {
    const { script, context } = this;
    const site: ActionSite = {
      phase: direction,
      local: script.local,
      need: () => {},
      format: (text) => () => text,
      expression: (text) => () => text,
      origin: '',
      addCapture: null,
      filters: [],
      action,
      args: [],
      label: `lua_scripts[${script.name}]`,
    };
    const compile = () => ACTIONS.get(action).compile(new Words(words), site);
    const costly = action.startsWith('replace-');
    (costly ? remembered(script, [direction, action, words], compile) : compile())(context);
  }

  sampleField(name: string): Value {
    const type = SAMPLE_CLASSES.get(name);
    return type && handle(type, this);
  }

  setPrivate(value: Ref): void {
    const { context, script } = this;
    let known = context.state.get(PRIVATE_DATA);
    if (known === undefined) {
      const made = (known = new Map<Script, Ref>());
      context.state.set(PRIVATE_DATA, made);
      context.state.onEnd(() => {
        for (const ref of made.values()) ref.release();
        made.clear();
      });
    }
    known.get(script)?.release();
    known.set(script, value);
  }

  end(reply: Reply | null): void {
    const { context } = this;
    if (reply === null || context.mode === 'tcp') this.close();
    else context.respond(reply.toHead(), Buffer.from(reply.body, 'latin1'));
  }

  private close(): void {
    const { context } = this;
    if (context.mode === 'tcp') context.respondWithPage(200);
    else context.fail(new Failure('denied', 'ended by a script', 'answered', 0));
  }
}

function setVariable({ context }: Txn, args: Args): boolean {
  const name = args.text(1);
  const sample = toSample(args.value(2)) ?? false;
  if (!VARIABLE_NAME.test(name)) return false;
  if (readVariable(name)(context) === undefined) {
    if (args.flag(3) && name.startsWith('proc.')) return false;
    const scopes: Record<string, { size: number } | null> = {
      proc: context.listener.shared.processVariables,
      sess: context.session.variables,
    };
    const scope = scopes[name.split('.')[0]] ?? context.state.variables;
    if ((scope?.size ?? 0) >= MAX_VARIABLES) return false;
  }
  writeVariable([name])(context, sample);
  return readVariable(name)(context) === sample;
}

/** What applets have too. */
export function stateMethods<T>(txnOf: (self: T) => Txn): Methods<T> {
  return {
    set_priv: (self, args) => txnOf(self).setPrivate(args.keep(1)),
    get_priv: (self) => {
      const { context, script } = txnOf(self);
      return context.state.get(PRIVATE_DATA)?.get(script);
    },
    set_var: (self, args) => setVariable(txnOf(self), args),
    get_var(self, args) {
      const { context, script } = txnOf(self);
      return fromSample(readVariable(args.text(1))(context), script);
    },
    unset_var(self, args) {
      unsetVariable(args.text(1))(txnOf(self).context);
      return true;
    },
  };
}

function numberSetter(action: string): Methods<Txn>[string] {
  return (txn, args) => txn.act('request', action, String(args.integer(1)));
}

export const TXN: LuaClass<Txn> = {
  name: 'TXN',
  methods: {
    ...stateMethods((txn: Txn) => txn),
    ...logMethods(
      ({ script }: Txn) => script,
      ({ context }) => context as Exchange,
    ),
    reply: (_, args) => handle(REPLY, new Reply(args.has(1) ? args.table(1) : new Map())),
    done(txn, args) {
      if (txn.use !== 'fetch') {
        const reply = args.has(1) ? Reply.from(args.value(1)) : null;
        txn.ending = () => txn.end(reply);
      }
      args.job.finish();
    },
    set_loglevel: (txn, args) =>
      txn.act('request', 'set-log-level', LOG_LEVELS[args.integer(1)] ?? 'silent'),
    set_tos: numberSetter('set-fc-tos'),
    set_mark: numberSetter('set-fc-mark'),
    set_fc_tos: numberSetter('set-fc-tos'),
    set_fc_mark: numberSetter('set-fc-mark'),
    set_priority_class: numberSetter('set-priority-class'),
    set_priority_offset: numberSetter('set-priority-offset'),
  },
  field(txn, name) {
    const { request, response } = txn.channels;
    if (name === 'req' || name === 'res')
      return handle(CHANNEL, name === 'req' ? request : response);
    if (txn.context.mode !== 'http') return txn.sampleField(name);
    if (name === 'http') return handle(HTTP, txn);
    if (name === 'http_req') return handle(HTTP_MESSAGE, request);
    return name === 'http_res' ? handle(HTTP_MESSAGE, response) : txn.sampleField(name);
  },
};
