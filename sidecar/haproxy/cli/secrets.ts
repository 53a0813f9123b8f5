// CLI commands that show and replace certificates, authorities and revocation lists.
// Scripts match on the answers, so they are worded as HAProxy's are.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type * as spec from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { edit, overlay, type Overlay } from '../../runtime/edits.js';
import { textOf } from '../config/lines.js';
import { certificateDefaults } from '../config/tls/files.js';
import {
  endOf,
  message,
  type CliHost,
  type CliSession,
  type Command,
  type Commands,
  type Output,
  type Reply,
} from './command.js';
import { showResponse } from './ocsp.js';
import { secretUseCommands } from './secret-uses.js';
import type * as Kinds from './secret-kinds.js';

type KindName = keyof typeof Kinds.SECRET_KINDS;

const MAX_EMPTY = 1000;
const MAX_PEM = 8 * 1024 * 1024;
const COMPANION = /\.(key|ocsp|issuer)$/;

/** What has been begun for one kind of file, and is not in force yet. */
interface Unfinished {
  /** From `new`, and never committed. */
  readonly empty: Set<string>;
  transaction: { readonly name: string; readonly part: spec.Secret } | null;
}

/** A transaction outlives its connection, as scripts send each command on a new one. */
const UNFINISHED = new WeakMap<CliHost, Partial<Record<KindName, Unfinished>>>();

function unfinishedOf({ host }: CliSession, kind: KindName): Unfinished {
  const all = UNFINISHED.get(host) ?? {};
  UNFINISHED.set(host, all);
  return (all[kind] ??= { empty: new Set(), transaction: null });
}

export function isEmptyCertificate(session: CliSession, name: string): boolean {
  return unfinishedOf(session, 'cert').empty.has(name);
}

function failure(...lines: string[]): Output[] {
  return lines.map((text) => ({ severity: 'err', text }));
}

const ongoing = (name: string, attempt: string): string =>
  `The ongoing transaction is about '${name}' but you are trying to ${attempt}`;

/** One kind of file, as one command sees it. */
class Files {
  private readonly kind: Kinds.SecretKind;
  private readonly unfinished: Unfinished;

  constructor(
    private readonly kindName: KindName,
    private readonly session: CliSession,
  ) {
    this.kind = loadPart(() => import('./secret-kinds.js')).SECRET_KINDS[kindName];
    this.unfinished = unfinishedOf(session, kindName);
  }

  *list(): Generator<string> {
    const { transaction, empty } = this.unfinished;
    const line = (name: string, part: spec.Secret): string =>
      name + (this.kind.countOf?.(part) ?? '');
    if (transaction !== null)
      yield* ['# transaction', `*${line(transaction.name, transaction.part)}`];
    yield '# filename';
    const names = new Set([...this.session.engine.shared.secrets.keys(), ...empty]);
    for (const name of [...names].sort()) {
      const part = this.find(name);
      if (part !== undefined) yield line(name, part);
    }
  }

  /** A "*" before the name asks for the transaction's version, and ":2" after it for one item. */
  show(given: string): Reply {
    const { transaction } = this.unfinished;
    const { engine } = this.session;
    const form = this.kindName === 'cert' ? /^(\*?)\\?(.*)$/s : /^(\*?)\\?(.*?)(?::(\d+))?$/s;
    const [, star, name, index] = form.exec(given) as RegExpExecArray;
    const pending = transaction?.name === name ? transaction.part : undefined;
    const part = star ? pending : this.find(name);
    if (part === undefined) throw new Error(this.kind.notFound);
    let status = this.uses(name) > 0 ? 'Used' : 'Unused';
    if (star) status = 'Uncommitted';
    else if (this.unfinished.empty.has(name)) status = 'Empty';
    return this.kind.describe(part, {
      title: `Filename: ${star}${name}`,
      status: `Status: ${status}`,
      index: index === undefined ? undefined : Number(index),
      stored: engine.store.get('secret', name)?.spec,
      inForce: engine.shared.secrets.get(name),
    });
  }

  create(name: string): Reply {
    const { empty } = this.unfinished;
    if (this.find(name) !== undefined) throw new Error(`${this.title} '${name}' already exists!`);
    if (empty.size >= MAX_EMPTY) throw new Error(`There are ${MAX_EMPTY} empty ones already.`);
    empty.add(name);
    return message(`${this.kind.created} '${name}'!`);
  }

  /** What the payload does not have, such as the key, stays as it was. */
  set(given: string, payload: readonly string[], append: boolean): Reply {
    const { transaction } = this.unfinished;
    const { noun, transactionFor } = this.kind;
    const [name, companion] = this.splitCompanion(given);
    const refuse = (...reason: string[]): Reply => failure(...reason, `Can't update ${given}!`);
    if (transaction !== null && transaction.name !== name)
      return refuse(ongoing(transaction.name, `set '${name}'`));
    const before = transaction?.part ?? this.find(name);
    if (before === undefined)
      return refuse(`Can't replace a ${noun} which is not referenced by the configuration!`);
    const part = this.read(payload.join('\n'), companion);
    if (Object.keys(part).length === 0) return refuse(...this.kind.badPayload(given));
    if (append) part.trustedCa = `${before.trustedCa ?? ''}${part.trustedCa}`;
    if (part.ocsp) part.ocsp = { ...before.ocsp, ...part.ocsp };
    if ((part.trustedCa?.length ?? 0) > MAX_PEM)
      return refuse(`It would be longer than ${MAX_PEM} bytes.`);
    this.unfinished.transaction = { name, part: { ...before, ...part } };
    return message(`${transactionFor(transaction === null ? 'created' : 'updated')} ${name}!`);
  }

  /** The transaction ends, whether or not it is refused. */
  async commit(name: string): Promise<Reply> {
    const { transaction } = this.unfinished;
    if (transaction?.name !== name) {
      const reason = transaction && ongoing(transaction.name, `set '${name}'`);
      return failure(reason ?? 'No ongoing transaction! !', `Can't commit ${name}!`);
    }
    this.unfinished.transaction = null;
    try {
      await edit(this.session.engine, () => ({ put: [this.withPart(name, transaction.part)] }));
    } catch (error) {
      return [`Committing ${name}`, ...failure(messageOf(error), 'Failed!')];
    }
    this.unfinished.empty.delete(name);
    return [`Committing ${name}${'.'.repeat(this.uses(name))}`, ...message('Success!')];
  }

  abort(name: string): Reply {
    const { transaction } = this.unfinished;
    if (transaction === null) throw new Error('No ongoing transaction!');
    if (transaction.name !== name)
      throw new Error(ongoing(transaction.name, `abort a transaction for '${name}'`));
    this.unfinished.transaction = null;
    return message(`Transaction aborted for certificate '${name}'!`);
  }

  async delete(name: string): Promise<Reply> {
    const { engine } = this.session;
    const { noun, cleared } = this.kind;
    await edit(engine, () => {
      const obstacle = this.obstacleToDeleting(name);
      if (obstacle !== null) throw new Error(`Can't remove the ${noun}: ${obstacle}`);
      if (this.unfinished.empty.delete(name)) return {};
      const stored = engine.store.get('secret', name);
      const rest = stored && overlay(stored, { ...cleared, ...this.kind.extras });
      const hasOtherParts = Object.values({ ...rest?.spec, name: undefined }).some(Boolean);
      return rest && hasOtherParts ? { put: [rest] } : { remove: [{ kind: 'secret', name }] };
    });
    return message(`${this.title} '${name}' deleted!`);
  }

  private get title(): string {
    return this.kind.noun.replace(/^c/, 'C');
  }

  private obstacleToDeleting(name: string): string | null {
    const it = `${this.kind.noun} '${name}'`;
    const { secrets } = this.session.engine.shared;
    if (this.unfinished.transaction?.name === name) return `ongoing transaction for the ${it}`;
    if (this.find(name) === undefined) return `${it} doesn't exist!`;
    if (this.kindName === 'cert' && secrets.get(name)?.tokenUse === 'on')
      return `${it} in use for JWT validation, can't be deleted!`;
    return this.uses(name) > 0 ? `${it} in use, can't be deleted!` : null;
  }

  private withPart(name: string, part: spec.Secret): Overlay<'secret'> {
    const { engine, host } = this.session;
    const stored = engine.store.get('secret', name);
    const fields = { ...this.kind.cleared, ...part };
    if (part.ocsp) fields.ocsp = { ...stored?.spec.ocsp, ...part.ocsp };
    if (stored !== undefined) return overlay(stored, fields);
    const tls = this.kindName === 'cert' ? host.haproxy()?.global.tls : undefined;
    // It names a file only if haproxy.cfg does, and so may be trusted as that is.
    const locate = tls?.issuersFolder === undefined ? undefined : () => `commit ssl cert ${name}`;
    const fresh = { kind: 'secret', name, spec: { name }, locate } as const;
    return overlay(fresh, { ...fields, ...(tls && certificateDefaults(tls)) });
  }

  /** "a.pem.key" stands for a part of "a.pem". With `ssl-load-extra-del-ext`, "a.key" does for "a.crt". */
  private splitCompanion(given: string): [name: string, companion?: string] {
    const ending = COMPANION.exec(given);
    if (ending === null || this.kindName !== 'cert' || this.find(given)) return [given];
    const stem = given.slice(0, ending.index);
    const dropsEnding = this.session.host.haproxy()?.global.tls.dropsEnding;
    return [dropsEnding && !this.find(stem) ? `${stem}.crt` : stem, ending[1]];
  }

  /** Empty if there is nothing of use in it. */
  private read(text: string, companion: string | undefined): spec.Secret {
    try {
      return this.kind.read(text, companion);
    } catch {
      return {};
    }
  }

  private find(name: string): spec.Secret | undefined {
    const secret = this.session.engine.shared.secrets.get(name);
    if (secret !== undefined && this.kind.isIn(secret)) return this.kind.partOf(secret);
    return this.unfinished.empty.has(name) ? {} : undefined;
  }

  private uses(name: string): number {
    return [...this.session.engine.users()]
      .flatMap(({ needs }) => needs)
      .filter((need) => need.kind === 'secret' && need.name === name).length;
  }
}

function takeName(words: Words, complaint: string): string {
  if (words.rest().length === 0) throw new Error(complaint);
  const name = textOf(words.take('the name'));
  endOf(words);
  return name;
}

function commandsFor(kind: KindName, what: string, contents: string): Commands {
  const change = (
    verb: string,
    method: 'create' | 'commit' | 'abort' | 'delete',
    summary: string,
  ): Commands => {
    const name = `${verb} ssl ${kind}`;
    const complaint = `'${name}' expects a ${verb === 'del' ? `${what} name` : 'filename'}`;
    const run: Command['run'] = (words, session) =>
      new Files(kind, session)[method](takeName(words, complaint));
    return { [name]: { usage: 'NAME', summary, level: 'admin', run } };
  };
  const fill = (verb: 'set' | 'add', summary: string): Commands => ({
    [`${verb} ssl ${kind}`]: {
      usage: 'NAME <<',
      summary,
      level: 'admin',
      takesPayload: true,
      run(words, session, payload) {
        // The usual message would quote a further word, which may be a part of a key.
        if (words.rest().length !== 1 || payload === null)
          throw new Error(`'${verb} ssl ${kind}' expects a filename and ${contents} as a payload`);
        return new Files(kind, session).set(textOf(words.take('')), payload, verb === 'add');
      },
    },
  });
  return {
    [`show ssl ${kind}`]: {
      usage: kind === 'cert' ? '[[*]NAME]' : '[[*]NAME[:INDEX]]',
      summary: `lists each ${what}, or describes one`,
      level: 'operator',
      run(words, session) {
        const files = new Files(kind, session);
        if (words.rest().length === 0) return files.list();
        const [first] = words.rest();
        if (kind !== 'cert' || !first.endsWith('.ocsp')) return files.show(takeName(words, ''));
        return showResponse(session, takeName(words, '').replace(/\.ocsp$/, ''));
      },
    },
    ...change('new', 'create', `makes an empty ${what}`),
    ...fill('set', `begins to replace a ${what}`),
    ...change('commit', 'commit', `puts the new ${what} in force`),
    ...change('abort', 'abort', `drops the new ${what}`),
    ...change('del', 'delete', `deletes a ${what} that nothing uses`),
    ...(kind === 'ca-file' && fill('add', `begins to add to a ${what}`)),
  };
}

export const secretCommands: Commands = {
  ...commandsFor('cert', 'certificate', 'a certificate'),
  ...commandsFor('ca-file', 'CA file', 'CAs'),
  ...commandsFor('crl-file', 'CRL file', 'CRLs'),
  ...secretUseCommands,
};
