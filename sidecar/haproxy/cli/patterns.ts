// CLI commands for maps and ACLs, which are both pattern sets.
import { messageOf } from '../../base/diagnostics.js';
import type { Words } from '../../rules/keyword.js';
import type { Entry } from '../../rules/patterns/indexes.js';
import type { PatternSet } from '../../rules/patterns/set.js';
import { parseBounded } from '../../rules/sample.js';
import { textOf } from '../config/lines.js';
import { endOf, message, type CliSession, type Command, type Commands } from './command.js';

type Use = 'map' | 'acl';

interface Listed {
  readonly id: number;
  readonly name: string;
  readonly set: PatternSet;
  readonly uses: ReadonlySet<Use>;
  readonly users: ReadonlySet<string>;
}

const INDEXED_METHODS = ['str', 'beg', 'end', 'ip', 'bin'];
const VALUE_TYPES: Record<string, string | undefined> = { int: 'sint', ip: 'addr' };

/** A set that no rule names is a map if it was given with values. */
function listSets({ engine, host }: CliSession): Listed[] {
  const { patternSets } = engine.shared;
  for (const name of host.setIds.keys()) if (!patternSets.has(name)) host.setIds.delete(name);
  const listed = new Map(
    [...patternSets].map(([name, set]) => {
      const id = host.setIds.get(name) ?? host.nextSetId++;
      host.setIds.set(name, id);
      return [name, { id, name, set, uses: new Set<Use>(), users: new Set<string>() }];
    }),
  );
  for (const user of engine.users()) {
    for (const { kind, name, asMap } of user.needs) {
      const one = kind === 'patternSet' ? listed.get(name) : undefined;
      one?.uses.add(asMap ? 'map' : 'acl');
      one?.users.add(`${user.kind} ${user.name}`);
    }
  }
  for (const { name, uses } of listed.values()) {
    if (uses.size === 0)
      uses.add(engine.store.get('patternSet', name)?.spec.entries ? 'map' : 'acl');
  }
  return [...listed.values()];
}

function takeSet(words: Words, session: CliSession, use: Use): Listed {
  const wanted = textOf(words.take(`the ${use}`));
  const found = listSets(session).find(({ id, name }) => wanted === name || wanted === `#${id}`);
  if (found?.uses.has(use)) return found;
  throw new Error(
    `Unknown ${use === 'map' ? 'map' : 'ACL'} identifier. Please use #<id> or <file>.`,
  );
}

/** An entry with no value would break the rules that read the set as a map. */
function takeSetToFill(words: Words, session: CliSession, use: Use): PatternSet {
  const { set, uses } = takeSet(words, session, use);
  if (use === 'acl' && uses.has('map'))
    throw new Error('This ACL is shared with a map; use the map commands.');
  return set;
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
    yield `${id} (${name}) used by ${[...users].join(', ') || 'no rule'}. ${versions}`;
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
      fields.push(`idx=${INDEXED_METHODS.includes(method) ? 'tree' : 'list'}`);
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
  return [key, line.slice(key.length).replace(/^[ \t]+/, '')];
}

/** Adds all of them, or none. */
function addLines(set: PatternSet, lines: readonly string[], use: Use): void {
  const added: Entry[] = [];
  for (const [index, line] of lines.entries()) {
    const text = line.replace(/^[ \t]+/, '');
    try {
      if (text !== '') added.push(set.add(...entryOf(text, use)));
    } catch (error) {
      for (const entry of added) set.remove(entry);
      throw new Error(`line ${index + 1} of the payload: ${messageOf(error)}; nothing was added`, {
        cause: error,
      });
    }
  }
}

function commandsFor(use: Use): Commands {
  const SET = use.toUpperCase();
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
      level: 'user',
      run(words, session) {
        if (words.rest().length === 0) return listing(session, use);
        const version = takeVersion(words);
        const { set } = takeSet(words, session, use);
        endOf(words);
        return contents([...(set.peek(version)?.entries ?? [])], use);
      },
    },
    [`get ${use}`]: {
      usage: `${SET} SAMPLE`,
      summary: 'the entry that a sample matches',
      level: 'user',
      run(words, session) {
        const [{ set }, sample] = [takeSet(words, session, use), words.take('the sample')];
        endOf(words);
        return lookUp(set, sample, use);
      },
    },
    [`add ${use}`]: {
      usage: `[@VERSION] ${SET} ${use === 'map' ? 'KEY VALUE' : 'PATTERN'}|<<`,
      summary: 'adds an entry, or one for each line of the payload',
      level: 'operator',
      takesPayload: true,
      run(words, session, payload) {
        const version = takeVersion(words);
        const set = takeSetToFill(words, session, use);
        const key = payload === null ? words.take('the key') : '';
        const value = payload === null && use === 'map' ? words.take('the value') : '';
        endOf(words);
        if (payload === null) set.open(version).add(key, value);
        else addLines(set.open(version), payload, use);
        return [];
      },
    },
    [`del ${use}`]: changing(`${SET} KEY|#REF`, 'deletes entries', (words, session) => {
      const { set } = takeSet(words, session, use);
      const entries = takeEntries(words, set);
      endOf(words);
      if (entries.length === 0) throw new Error('Key not found.');
      for (const entry of entries) set.remove(entry);
      return [];
    }),
    [`clear ${use}`]: changing(`[@VERSION] ${SET}`, 'deletes all entries', (words, session) => {
      const version = takeVersion(words);
      const { set } = takeSet(words, session, use);
      endOf(words);
      set.clear(version);
      return [];
    }),
    [`prepare ${use}`]: changing(
      SET,
      'begins an empty version, to fill and commit',
      (words, session) => {
        const set = takeSetToFill(words, session, use);
        endOf(words);
        return message(`New version created: ${set.prepare()}`);
      },
    ),
    [`commit ${use}`]: changing(
      `@VERSION ${SET}`,
      'puts a prepared version in force, at once',
      (words, session) => {
        const version = takeVersion(words);
        if (version === undefined) throw new Error('Missing version number.');
        const set = takeSetToFill(words, session, use);
        endOf(words);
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
      const { set } = takeSet(words, session, 'map');
      const [entries, value] = [takeEntries(words, set), words.take('the value')];
      endOf(words);
      if (entries.length === 0) throw new Error('entry not found.');
      for (const entry of entries) set.setValue(entry, value);
      return [];
    },
  },
};
