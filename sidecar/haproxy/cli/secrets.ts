// CLI commands that show and replace certificates, authorities and revocation lists.
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { edit, overlay } from '../../runtime/edits.js';
import { textOf } from '../config/lines.js';
import {
  endOf,
  message,
  type CliHost,
  type CliSession,
  type Command,
  type Commands,
  type Reply,
} from './command.js';
import type * as Kinds from './secret-kinds.js';

type KindName = keyof typeof Kinds.SECRET_KINDS;

const MAX_EMPTY = 1000;
const MAX_PEM = 8 * 1024 * 1024;

/** What has been begun for one kind of file, and is not in force yet. */
interface Unfinished {
  /** From `new`, and never committed. */
  readonly empty: Set<string>;
  transaction: { readonly name: string; readonly part: spec.Secret } | null;
}

/** One kind of file, as one command sees it. */
class Files {
  private readonly kind: Kinds.SecretKind;

  constructor(
    kind: KindName,
    private readonly session: CliSession,
    private readonly unfinished: Unfinished,
  ) {
    this.kind = loadPart(() => import('./secret-kinds.js')).SECRET_KINDS[kind];
  }

  *list(): Generator<string> {
    const { transaction, empty } = this.unfinished;
    const line = (name: string, part: spec.Secret): string =>
      name + (this.kind.countOf?.(part) ?? '');
    if (transaction !== null)
      yield* ['# transaction', `*${line(transaction.name, transaction.part)}`];
    yield '# filename';
    for (const name of new Set([...this.session.engine.shared.secrets.keys(), ...empty])) {
      const part = this.find(name);
      if (part !== undefined) yield line(name, part);
    }
  }

  /** A "*" before the name asks for the transaction's version. */
  show(name: string): Reply {
    const pending = name.startsWith('*');
    const part = pending ? this.transactionFor(name.slice(1)) : this.need(name);
    const use = !pending && this.isUsed(name) ? 'Used' : 'Unused';
    const status = Object.keys(part).length === 0 ? 'Empty' : use;
    return [`Filename: ${name}`, `Status: ${status}`, ...this.kind.describe(part)];
  }

  create(name: string): Reply {
    const { empty } = this.unfinished;
    if (this.find(name) !== undefined)
      throw new Error(`The ${this.kind.noun} '${name}' already exists!`);
    if (empty.size >= MAX_EMPTY) throw new Error(`There are ${MAX_EMPTY} empty ones already.`);
    empty.add(name);
    return message(`New empty ${this.kind.noun} store '${name}'!`);
  }

  /** What the payload does not have, such as the key, stays as it was. */
  set(given: string, payload: readonly string[] | null, append = false): Reply {
    const { transaction } = this.unfinished;
    const { noun } = this.kind;
    const name = this.find(given) === undefined ? given.replace(/\.key$/, '') : given;
    if (transaction !== null && transaction.name !== name)
      throw new Error(
        `The ongoing transaction is about '${transaction.name}'; commit or abort it first.`,
      );
    const before = transaction?.part ?? this.need(name);
    const part = this.kind.read(payload?.join('\n') ?? '');
    if (Object.keys(part).length === 0) throw new Error(`The payload has no ${noun} in PEM.`);
    if (append) part.trustedCa = `${before.trustedCa ?? ''}${part.trustedCa}`;
    if ((part.trustedCa?.length ?? 0) > MAX_PEM)
      throw new Error(`It would be longer than ${MAX_PEM} bytes.`);
    this.unfinished.transaction = { name, part: { ...before, ...part } };
    return message(
      `Transaction ${transaction === null ? 'created' : 'updated'} for ${noun} ${name}!`,
    );
  }

  /** If it is refused, the transaction stays, so that what it lacks can be added. */
  async commit(name: string): Promise<Reply> {
    const { engine } = this.session;
    const part = this.transactionFor(name);
    await edit(engine, () => {
      const stored = engine.store.get('secret', name) ?? { kind: 'secret', name, spec: { name } };
      return { put: [overlay(stored, { ...this.kind.cleared, ...part })] };
    });
    if (this.unfinished.transaction?.part === part) this.unfinished.transaction = null;
    this.unfinished.empty.delete(name);
    return [`Committing ${name}`, ...message('Success!')];
  }

  abort(name: string): Reply {
    this.transactionFor(name);
    this.unfinished.transaction = null;
    return message(`Transaction aborted for ${this.kind.noun} '${name}'!`);
  }

  async delete(name: string): Promise<Reply> {
    const { engine } = this.session;
    const { noun, cleared } = this.kind;
    await edit(engine, () => {
      this.need(name);
      if (this.unfinished.transaction?.name === name)
        throw new Error(`The ${noun} '${name}' has an ongoing transaction, can't be deleted!`);
      if (this.unfinished.empty.delete(name)) return {};
      if (this.isUsed(name)) throw new Error(`The ${noun} '${name}' is in use, can't be deleted!`);
      const stored = engine.store.get('secret', name);
      const rest = stored && overlay(stored, cleared);
      const hasOtherParts = Object.values({ ...rest?.spec, name: undefined, ocsp: undefined }).some(
        Boolean,
      );
      return rest && hasOtherParts ? { put: [rest] } : { remove: [{ kind: 'secret', name }] };
    });
    return message(`The ${noun} '${name}' is deleted!`);
  }

  private find(name: string): spec.Secret | undefined {
    const secret = this.session.engine.shared.secrets.get(name);
    if (secret !== undefined && this.kind.isIn(secret)) return this.kind.partOf(secret);
    return this.unfinished.empty.has(name) ? {} : undefined;
  }

  private need(name: string): spec.Secret {
    const part = this.find(name);
    if (part === undefined) throw new Error(`The ${this.kind.noun} '${name}' doesn't exist!`);
    return part;
  }

  private transactionFor(name: string): spec.Secret {
    const { transaction } = this.unfinished;
    if (transaction?.name !== name) throw new Error(`No ongoing transaction for '${name}'!`);
    return transaction.part;
  }

  private isUsed(name: string): boolean {
    return [...this.session.engine.users()].some(({ needs }) =>
      needs.some((need) => need.kind === 'secret' && need.name === name),
    );
  }
}

function takeName(words: Words): string {
  const name = textOf(words.take('the name'));
  endOf(words);
  return name;
}

function commandsFor(kind: KindName, what: string): Commands {
  // A transaction outlives its connection, as scripts send each command on a new one.
  const byHost = new WeakMap<CliHost, Unfinished>();
  const filesOf = (session: CliSession): Files => {
    const unfinished = byHost.get(session.host) ?? { empty: new Set(), transaction: null };
    byHost.set(session.host, unfinished);
    return new Files(kind, session, unfinished);
  };
  const change = (method: 'create' | 'commit' | 'abort' | 'delete', summary: string): Command => ({
    usage: 'NAME',
    summary,
    level: 'admin',
    run: (words, session) => filesOf(session)[method](takeName(words)),
  });
  const fill = (append: boolean, summary: string): Command => ({
    usage: 'NAME <<',
    summary,
    level: 'admin',
    takesPayload: true,
    run(words, session, payload) {
      const name = textOf(words.take('the name'));
      // The usual message would quote the word, which may be a part of a key.
      if (words.rest().length > 0) throw new Error('Give the PEM as a payload, after "<<".');
      return filesOf(session).set(name, payload, append);
    },
  });
  return {
    [`show ssl ${kind}`]: {
      usage: '[[*]NAME]',
      summary: `lists each ${what}, or describes one`,
      level: 'operator',
      run: (words, session) =>
        words.rest().length === 0
          ? filesOf(session).list()
          : filesOf(session).show(takeName(words)),
    },
    [`new ssl ${kind}`]: change('create', `makes an empty ${what}`),
    [`set ssl ${kind}`]: fill(false, `begins to replace a ${what}`),
    [`commit ssl ${kind}`]: change('commit', `puts the new ${what} in force`),
    [`abort ssl ${kind}`]: change('abort', `drops the new ${what}`),
    [`del ssl ${kind}`]: change('delete', `deletes a ${what} that nothing uses`),
    ...(kind === 'ca-file' && { 'add ssl ca-file': fill(true, `begins to add to a ${what}`) }),
  };
}

export const secretCommands: Commands = {
  ...commandsFor('cert', 'certificate'),
  ...commandsFor('ca-file', 'CA file'),
  ...commandsFor('crl-file', 'CRL file'),
};
