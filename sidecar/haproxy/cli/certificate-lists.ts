// The CLI's `add ssl crt-list` and `del ssl crt-list`, which change the binds that serve a list.
import type { Listener } from '../../model/generated/types.js';
import type { ResourceOf } from '../../model/resource.js';
import { edit, overlay } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import type { ListEntry } from '../config/gathered/tls.js';
import type { Global } from '../config/global.js';
import { textOf } from '../config/lines.js';
import type { Whole } from '../config/proxy.js';
import { resourceOf } from '../config/resource.js';
import { entriesOfLine } from '../config/tls/lists.js';
import { sourceKeywords } from '../config/tls/sources.js';
import { endOf, message, type CliSession, type Commands } from './command.js';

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
  { engine, host }: CliSession,
  change: (entries: readonly ListEntry[], global: Global) => ListEntry[],
): Promise<void> {
  let undo = (): unknown => null;
  try {
    await edit(engine, () => {
      const global = host.haproxy()?.global;
      const before = global?.tls.lists.get(name);
      if (global === undefined || before === undefined)
        throw new Error(`There is no crt-list '${name}'.`);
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

function refuseCertificateOptions(text: string): void {
  const sources = sourceKeywords().map(({ keyword }) => keyword);
  const names = [...sources, 'key', 'issuer', 'ocsp'];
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
      const name = textOf(words.take('the list'));
      const lines = payload?.filter((line) => line.trim() !== '') ?? [
        words.take('the certificate'),
      ];
      endOf(words);
      if (lines.length !== 1) throw new Error('Give exactly one line.');
      await editList(name, session, (entries, global) => {
        const line = entries.reduce((last, entry) => Math.max(last, entry.line ?? 0), 0) + 1;
        const added = readLine(lines[0], global, session.engine);
        return [...entries, ...added.map((entry) => ({ ...entry, line }))];
      });
      const [certificate] = textOf(lines[0]).trim().split(/[\s[]/);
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
      const name = textOf(words.take('the list'));
      const [, secret, line] =
        /^(.*?)(?::(\d+))?$/.exec(textOf(words.take('the certificate'))) ?? [];
      endOf(words);
      await editList(name, session, (entries) => {
        const found = entries.filter(
          (entry) => entry.secret === secret && (line === undefined || entry.line === Number(line)),
        );
        if (found.length === 0) throw new Error(`The crt-list '${name}' has no such entry.`);
        if (found.length > 1)
          throw new Error(
            `'${secret}' is on several lines; name one, as in '${secret}:${found[0].line}'.`,
          );
        return entries.filter((entry) => entry !== found[0]);
      });
      return message(`Entry '${secret}' deleted in crtlist '${name}'!`);
    },
  },
};
