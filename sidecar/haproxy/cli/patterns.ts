// CLI commands for maps and ACLs, which are both pattern sets.
import { messageOf } from '../../base/diagnostics.js';
import type { Need, ResourceKey } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import type { Entry } from '../../rules/patterns/indexes.js';
import type { PatternSet } from '../../rules/patterns/set.js';
import { parseBounded } from '../../rules/sample.js';
import { textOf } from '../config/lines.js';
import { takeOr } from './checks.js';
import { endOf, message, type CliSession, type Command, type Commands } from './command.js';

type Use = 'map' | 'acl';

type User = readonly [ResourceKey, Need];

interface Listed {
  readonly id: number;
  readonly name: string;
  readonly set: PatternSet;
  readonly uses: ReadonlySet<Use>;
  /** Who names it, and how. */
  readonly users: readonly User[];
}

const INDEXED_METHODS = ['str', 'beg'];
const NOUNS = { map: 'map', acl: 'ACL' };
const VALUE_TYPES: Record<string, string | undefined> = { int: 'sint', ip: 'addr' };

/** A rule of a haproxy.cfg is given by its line, and any other by its resource. */
function describeUser({ engine }: CliSession, user: ResourceKey, { field, asMap }: Need): string {
  const place = engine.store.get(user.kind, user.name)?.locate?.(field) ?? '';
  const [, file, line] = /^(.*?):(\d+)$/.exec(place) ?? [];
  if (file === undefined) return `${user.kind} ${user.name}`;
  return `${asMap ? 'map' : 'acl'} at file '${file}' line ${line}`;
}

/** A set that no rule names is a map if it was given with values. */
function listSets({ engine, host }: CliSession): Listed[] {
  const { patternSets } = engine.shared;
  for (const name of host.setIds.keys()) if (!patternSets.has(name)) host.setIds.delete(name);
  const listed = new Map(
    [...patternSets].map(([name, set]) => {
      const id = host.setIds.get(name) ?? host.nextSetId++;
      host.setIds.set(name, id);
      return [name, { id, name, set, uses: new Set<Use>(), users: [] as User[] }];
    }),
  );
  for (const user of engine.users()) {
    for (const need of user.needs) {
      const { kind, name, asMap } = need;
      const one = kind === 'patternSet' ? listed.get(name) : undefined;
      one?.uses.add(asMap ? 'map' : 'acl');
      one?.users.push([user, need]);
    }
  }
  for (const { name, set, uses } of listed.values()) {
    // An ACL with -M reads its file as a map, and matches only the keys.
    if ([...set.indexes.values()].some(({ lookup }) => lookup.values === null)) uses.add('acl');
    if (uses.size === 0)
      uses.add(engine.store.get('patternSet', name)?.spec.entries ? 'map' : 'acl');
  }
  return [...listed.values()];
}

function takeSet(words: Words, session: CliSession, use: Use): Listed {
  const unknown = `Unknown ${NOUNS[use]} identifier. Please use #<id> or <file>.`;
  const wanted = textOf(takeOr(words, unknown));
  const found = listSets(session).find(({ id, name }) => wanted === name || wanted === `#${id}`);
  if (found?.uses.has(use)) return found;
  throw new Error(unknown);
}

/** An entry with no value would break the rules that read the set as a map. */
function takeSetToFill(words: Words, session: CliSession, use: Use): PatternSet {
  const { set, uses } = takeSet(words, session, use);
  if (use === 'acl' && uses.has('map'))
    throw new Error(
      "This ACL is shared with a map containing samples. You must use the command 'add map' to add values.",
    );
  return set;
}

function demand(words: Words, count: number, complaint: string): void {
  if (words.rest().length < count) throw new Error(complaint);
}

function takeVersion(words: Words): number | undefined {
  if (!/^@\d+$/.test(words.rest()[0] ?? '')) return undefined;
  return parseBounded(words.take('the version').slice(1), 0, 2 ** 32 - 1);
}

/** By their key, or by "#" and the reference that `show map` gives. */
function takeEntries(words: Words, set: PatternSet): Entry[] {
  const key = words.take('the key');
  if (!/^#0x[\da-f]+$/i.test(key)) return set.withKey(key);
  return [...set.entries].filter(({ id }) => id === Number(key.slice(1)));
}

function* listing(session: CliSession, use: Use): Generator<string> {
  yield '# id (file) description';
  for (const { id, name, set, uses, users } of listSets(session)) {
    if (!uses.has(use)) continue;
    const versions = `curr_ver=${set.version} next_ver=${set.nextVersion} entry_cnt=${set.totalEntries}`;
    const described = new Set(users.map((user) => describeUser(session, ...user)));
    const origin = session.host.haproxy() === null ? '' : `pattern loaded from file '${name}' `;
    yield `${id} (${name}) ${origin}used by ${[...described].join(', by ') || 'no rule'}. ${versions}`;
  }
}

function* contents(entries: Iterable<Entry>, use: Use): Generator<string> {
  for (const { id, key, value } of entries)
    yield textOf(`0x${id.toString(16)} ${key}${use === 'map' ? ` ${value}` : ''}`);
}

/** One line for each way in which rules match against the set. */
function* lookUp(set: PatternSet, sample: string, use: Use): Generator<string> {
  for (const { lookup, index } of set.indexes.values()) {
    const { method, ignoreCase, values } = lookup;
    if ((values !== null) !== (use === 'map')) continue;
    const entry = index.find(sample);
    const fields = [
      `type=${method}`,
      `case=${ignoreCase ? 'insensitive' : 'sensitive'}`,
      `${values === null ? 'match' : 'found'}=${entry === undefined ? 'no' : 'yes'}`,
    ];
    if (entry !== undefined) {
      const inTree = method === 'ip' || (!ignoreCase && INDEXED_METHODS.includes(method));
      fields.push(`idx=${inTree ? 'tree' : 'list'}`);
      if (values === null) fields.push(`pattern="${entry.key}"`);
      else
        fields.push(
          `key="${entry.key}"`,
          `value="${entry.value}"`,
          `type="${VALUE_TYPES[values.type] ?? values.type}"`,
        );
    }
    yield textOf(fields.join(', '));
  }
}

function entryOf(line: string, use: Use): [key: string, value: string] {
  if (use === 'acl') return [line, ''];
  const [key] = line.split(/[ \t]/, 1);
  const value = line.slice(key.length).replace(/^[ \t]+/, '');
  if (value === '') throw new Error(`Missing value for key '${key}'.`);
  return [key, value];
}

/** Runs a change, and says in HAProxy's words why a key or a value does not fit. */
function explained<T>(change: () => T): T {
  try {
    return change();
  } catch (error) {
    const [, text, kind] = /^"(.*)" is not an (IP address|integer)/.exec(messageOf(error)) ?? [];
    if (text === undefined) throw error;
    const complaint =
      kind === 'integer'
        ? `unable to parse '${text}'.`
        : `'${text}' is not a valid IPv4 or IPv6 address.`;
    throw new Error(complaint, { cause: error });
  }
}

/** Adds all of them, or none. */
function addLines(set: PatternSet, lines: readonly string[], use: Use): void {
  const added: Entry[] = [];
  for (const line of lines) {
    const text = line.replace(/^[ \t]+/, '');
    try {
      if (text !== '') added.push(set.add(...entryOf(text, use)));
    } catch (error) {
      for (const entry of added) set.remove(entry);
      throw error;
    }
  }
}

function commandsFor(use: Use): Commands {
  const SET = use.toUpperCase();
  const missing = `Missing ${NOUNS[use]} identifier`;
  const addUsage =
    use === 'map'
      ? "'add map' expects three parameters (map identifier, key and value) or one parameter (map identifier) and a payload"
      : "'add acl' expects two parameters: ACL identifier and pattern.";
  const changing = (usage: string, summary: string, run: Command['run']): Command => ({
    usage,
    summary,
    level: 'operator',
    run,
  });
  return {
    [`show ${use}`]: {
      usage: `[[@VERSION] ${SET}]`,
      summary: `lists the ${use}s, or the entries of one`,
      level: 'operator',
      run(words, session) {
        if (words.rest().length === 0) return listing(session, use);
        const version = takeVersion(words);
        const { set } = takeSet(words, session, use);
        return contents([...(set.peek(version)?.entries ?? [])], use);
      },
    },
    [`get ${use}`]: {
      usage: `${SET} SAMPLE`,
      summary: 'the entry that a sample matches',
      level: 'operator',
      run(words, session) {
        demand(words, 2, `${missing} and/or key.`);
        const { set } = takeSet(words, session, use);
        return lookUp(set, words.take('the sample'), use);
      },
    },
    [`add ${use}`]: {
      usage: `[@VERSION] ${SET} ${use === 'map' ? 'KEY VALUE' : 'PATTERN'}|<<`,
      summary: 'adds an entry, or one for each line of the payload',
      level: 'operator',
      takesPayload: true,
      run(words, session, payload) {
        const version = takeVersion(words);
        const entryWords = use === 'map' ? 2 : 1;
        demand(words, payload === null ? 1 + entryWords : 1, addUsage);
        const set = takeSetToFill(words, session, use);
        if (version !== undefined && version > set.nextVersion)
          throw new Error(`Version number in the future, please use 'prepare ${use}' before.`);
        // Nothing could ever match what is added to a version that has been replaced.
        if (version !== undefined && version < set.version) return [];
        const [key, value] = words.takeRest();
        const target = set.open(version);
        if (payload === null) explained(() => target.add(key, use === 'map' ? value : ''));
        else explained(() => addLines(target, payload, use));
        return [];
      },
    },
    [`del ${use}`]: changing(`${SET} KEY|#REF`, 'deletes entries', (words, session) => {
      demand(words, 2, `This command expects two parameters: ${NOUNS[use]} identifier and key.`);
      const { set } = takeSet(words, session, use);
      const entries = takeEntries(words, set);
      if (entries.length === 0) throw new Error('Key not found.');
      for (const entry of entries) set.remove(entry);
      return [];
    }),
    [`clear ${use}`]: changing(`[@VERSION] ${SET}`, 'deletes all entries', (words, session) => {
      const version = takeVersion(words);
      demand(words, 1, `${missing}.`);
      const { set } = takeSet(words, session, use);
      endOf(words);
      set.clear(version);
      return [];
    }),
    [`prepare ${use}`]: changing(
      SET,
      'begins an empty version, to fill and commit',
      (words, session) => {
        const { set } = takeSet(words, session, use);
        return message(`New version created: ${set.prepare()}`);
      },
    ),
    [`commit ${use}`]: changing(
      `@VERSION ${SET}`,
      'puts a prepared version in force, at once',
      (words, session) => {
        const version = takeVersion(words);
        if (version === undefined) throw new Error('Missing version number.');
        demand(words, 1, `${missing}.`);
        const { set } = takeSet(words, session, use);
        set.commit(version);
        return [];
      },
    ),
  };
}

export const patternCommands: Commands = {
  ...commandsFor('map'),
  ...commandsFor('acl'),
  'set map': {
    usage: 'MAP KEY|#REF VALUE',
    summary: 'changes the value of entries',
    level: 'operator',
    run(words, session) {
      demand(words, 3, "'set map' expects three parameters: map identifier, key and value.");
      const { set } = takeSet(words, session, 'map');
      const byReference = words.rest()[0].startsWith('#0x');
      const [entries, value] = [takeEntries(words, set), words.take('the value')];
      if (entries.length === 0)
        throw new Error(byReference ? 'key or pattern not found.' : 'entry not found.');
      for (const entry of entries) explained(() => set.setValue(entry, value));
      return [];
    },
  },
};
