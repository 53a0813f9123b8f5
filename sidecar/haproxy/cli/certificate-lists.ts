// The CLI's `add ssl crt-list` and `del ssl crt-list`, which change the binds that serve a list.
import type { Listener } from '../../model/generated/types.js';
import type { ResourceOf } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { edit, overlay } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import type { ListEntry } from '../config/gathered/tls.js';
import type { Global } from '../config/global.js';
import { textOf } from '../config/lines.js';
import type { Whole } from '../config/proxy.js';
import { resourceOf } from '../config/resource.js';
import { under } from '../config/tls/files.js';
import { entriesOfLine } from '../config/tls/lists.js';
import { sourceKeywords } from '../config/tls/sources.js';
import { endOf, message, type CliSession, type Commands } from './command.js';
import { isEmptyCertificate } from './secrets.js';

function listenersServing(
  list: string,
  { tls }: Global,
  { store }: Engine,
): ResourceOf<'listener'>[] {
  const changed = new Map<string, ResourceOf<'listener'>>();
  for (const { listener, bind, makeTls } of tls.listUsers.filter((user) => user.list === list)) {
    const stored = changed.get(listener) ?? store.get('listener', listener);
    const binds = stored?.spec.binds;
    if (stored === undefined || binds?.[bind]?.tls === undefined) continue;
    const edited = binds.with(bind, { ...binds[bind], tls: makeTls() });
    changed.set(
      listener,
      overlay(stored, resourceOf('listener', list, { binds: edited }).spec as Listener),
    );
  }
  return [...changed.values()];
}

/** The list keeps the change only if every listener has taken it. */
async function editList(
  name: string,
  complaint: string,
  { engine, host }: CliSession,
  change: (entries: readonly ListEntry[], global: Global) => ListEntry[],
): Promise<void> {
  let undo = (): unknown => null;
  try {
    await edit(engine, () => {
      const global = host.haproxy()?.global;
      const before = global?.tls.lists.get(name);
      if (global === undefined || before === undefined)
        throw new Error(`${complaint}: crt-list '${name}' does not exist!`);
      const numbered = before.map((entry, index) => ({ ...entry, line: entry.line ?? index + 1 }));
      global.tls.lists.set(name, change(numbered, global));
      undo = () => global.tls.lists.set(name, before);
      return { put: listenersServing(name, global, engine) };
    });
  } catch (error) {
    undo();
    throw error;
  }
}

const CANNOT_ADD = "Can't edit the crt-list";
const CANNOT_DELETE = "Can't delete the entry";

function takeList(verb: string, words: Words, hasPayload: boolean): string {
  if (words.rest().length < (hasPayload ? 1 : 2))
    throw new Error(`'${verb} ssl crtlist' expects a filename and a certificate name`);
  return textOf(words.take('the list')).replace(/(?<=.)\/+$/, '');
}

function checkLoaded(given: string, { tls }: Global, session: CliSession): void {
  const { secrets } = session.engine.shared;
  if (secrets.has(given) || secrets.has(under(tls.crtBase, given))) return;
  const fault = isEmptyCertificate(session, given) ? 'is empty' : 'does not exist';
  throw new Error(`${CANNOT_ADD}: certificate '${given}' ${fault}!`);
}

/** Throws unless there is just one. */
function entryOf(
  entries: readonly ListEntry[],
  secret: string,
  line: string | undefined,
  list: string,
): ListEntry {
  const all = entries.filter((entry) => entry.secret === secret);
  const found = all.filter((entry) => line === undefined || entry.line === Number(line));
  if (found.length === 1) return found[0];
  const lines = `line number preceded by colons (${all.map((entry) => entry.line).join(', ')})!`;
  if (all.length === 0)
    throw new Error(
      `${CANNOT_DELETE}: certificate '${secret}' can't be found in crt-list '${list}'!`,
    );
  if (found.length === 0)
    throw new Error(
      `${CANNOT_DELETE}: found a certificate '${secret}' but the line number is incorrect, please specify a correct ${lines}`,
    );
  throw new Error(
    `${CANNOT_DELETE}: found the certificate '${secret}' in several entries, please specify a ${lines}`,
  );
}

function refuseCertificateOptions(text: string): void {
  const sources = sourceKeywords().map(({ keyword }) => keyword);
  const names = [...sources, 'crt', 'key', 'issuer', 'ocsp', 'jwt', 'generate-dummy'];
  if (!RegExp(`\\[(?:.*\\s)?(?:${names.join('|')}|ocsp-update)\\s`).test(text)) return;
  throw new Error(
    `${names.join(', ')} and ocsp-update belong to the certificate, and cannot be given here.`,
  );
}

/** No file is read: its certificate and authorities must be secrets already. */
function readLine(text: string, global: Global, engine: Engine): ListEntry[] {
  const tls = { ...global.tls, secrets: new Map(), running: engine.shared.secrets };
  const whole: Partial<Whole> = {
    global: { ...global, tls },
    problems: [],
    notices: [],
    withoutEffect: new Set(),
  };
  refuseCertificateOptions(text);
  return entriesOfLine(text, { whole: whole as Whole, place: 'add ssl crt-list' });
}

export const certificateListCommands: Commands = {
  'add ssl crt-list': {
    usage: 'LIST CERTIFICATE|<<',
    summary: 'serves a loaded certificate; the payload may be a whole line of a crt-list',
    level: 'admin',
    takesPayload: true,
    async run(words, session, payload) {
      const name = takeList('add', words, payload !== null);
      const lines = payload?.filter((line) => line.trim() !== '') ?? [
        words.take('the certificate'),
      ];
      endOf(words);
      if (lines.length !== 1)
        throw new Error(`${CANNOT_ADD}: only one line of payload is supported!`);
      const [certificate] = textOf(lines[0]).trim().split(/[\s[]/);
      await editList(name, CANNOT_ADD, session, (entries, global) => {
        checkLoaded(certificate, global, session);
        const line = entries.reduce((last, entry) => Math.max(last, entry.line ?? 0), 0) + 1;
        const added = readLine(lines[0], global, session.engine);
        return [...entries, ...added.map((entry) => ({ ...entry, line }))];
      });
      return [
        `Inserting certificate '${certificate}' in crt-list '${name}'.`,
        ...message('Success!'),
      ];
    },
  },
  'del ssl crt-list': {
    usage: 'LIST CERTIFICATE[:LINE]',
    summary: 'stops serving a certificate of a crt-list',
    level: 'admin',
    async run(words, session) {
      const name = takeList('del', words, false);
      const [, secret, line] =
        /^(.*?)(?::(\d+))?$/.exec(textOf(words.take('the certificate'))) ?? [];
      endOf(words);
      await editList(name, CANNOT_DELETE, session, (entries) => {
        if (!session.engine.shared.secrets.has(secret))
          throw new Error(`${CANNOT_DELETE}: certificate '${secret}' does not exist!`);
        const found = entryOf(entries, secret, line, name);
        return entries.filter((entry) => entry !== found);
      });
      return message(`Entry '${secret}' deleted in crtlist '${name}'!`);
    },
  },
};
