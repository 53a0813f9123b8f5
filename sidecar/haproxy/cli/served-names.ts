// The CLI's `show ssl crt-list` and `show ssl sni`: which certificate is served for which name.
import type { ListenerTls } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import { textOf } from '../config/lines.js';
import { takeOptions } from '../config/values.js';
import { endOf, type CliSession, type Commands, type Output } from './command.js';

function* showLists(words: Words, { host }: CliSession): Generator<string> {
  const lists = host.haproxy()?.global.tls.lists;
  const numbered = words.accept('-n');
  if (words.rest().length === 0) return yield* lists?.keys() ?? [];
  const name = textOf(words.take('the list'));
  endOf(words);
  const entries = lists?.get(name);
  if (entries === undefined) throw new Error(`There is no crt-list '${name}'.`);
  yield `# ${name}`;
  for (const [index, { secret, text, filters = [], line = index + 1 }] of entries.entries())
    yield [
      numbered ? `${secret}:${line}` : secret,
      ...(text ? [`[${text}]`] : []),
      ...filters,
    ].join(' ');
}

/** An ordinary line would have its tabs escaped. */
function row(cells: readonly string[]): Output {
  return { raw: `${cells.map((cell) => cell.replace(/[^ -~]/g, '?')).join('\t')}\n` };
}

function* rowsOf(bind: string, tls: ListenerTls, engine: Engine, by: number): Generator<Output> {
  for (const { secret: name = '', serverNames } of tls.certificates ?? []) {
    const secret = engine.shared.secrets.get(name);
    if (secret === undefined || Date.parse(secret.chain[0].validTo) > by) continue;
    const [{ publicKey, validTo, validFrom }] = secret.chain;
    const type = publicKey.asymmetricKeyType === 'ec' ? 'ecdsa' : publicKey.asymmetricKeyType;
    const names = [...new Set(serverNames ?? secret.serverNames)];
    const excluded = names.filter((one) => one.startsWith('!'));
    for (const sni of names.filter((one) => !excluded.includes(one))) {
      const but = (sni.startsWith('*.') && excluded.join(' ')) || '-';
      yield row([bind, sni, but, type ?? '', name, validTo, validFrom]);
    }
  }
}

const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };

function takeOffset(words: Words): number {
  const [, number, unit] = /^(\d+)([dhms]?)$/.exec(words.take('the offset')) ?? [];
  if (number === undefined) throw new Error('give a whole number, and d, h, m or s');
  return Number(number) * UNITS[(unit || 's') as keyof typeof UNITS];
}

function* showNames(words: Words, { engine }: CliSession): Generator<Output> {
  const wanted = { frontend: '', onlyExpired: false, offset: 0 };
  takeOptions(words, {
    '-f': () => (wanted.frontend = textOf(words.take('the frontend'))),
    '-A': () => (wanted.onlyExpired = true),
    '-t': () => (wanted.offset = takeOffset(words)),
  });
  const all = [...engine.listeners.serving.keys()];
  if (wanted.frontend !== '' && !all.includes(wanted.frontend))
    throw new Error('No such frontend.');
  const by = wanted.onlyExpired ? Date.now() + wanted.offset : Infinity;
  yield row([
    '# Frontend/Bind',
    'SNI',
    'Negative Filter',
    'Type',
    'Filename',
    'NotAfter',
    'NotBefore',
  ]);
  for (const listener of wanted.frontend === '' ? all : [wanted.frontend]) {
    for (const { name, address, tls } of engine.store.get('listener', listener)?.spec.binds ?? []) {
      if (tls === undefined) continue;
      yield* rowsOf(`${listener}/${name ?? address}`, tls, engine, by);
    }
  }
}

export const servedNameCommands: Commands = {
  'show ssl crt-list': {
    usage: '[-n] [LIST]',
    summary: 'lists the crt-lists and folders of certificates, or the lines of one',
    level: 'operator',
    run: showLists,
  },
  'show ssl sni': {
    usage: '[-f FRONTEND] [-A] [-t OFFSET]',
    summary: 'each name that a certificate is served for; with -A, only those that have expired',
    level: 'operator',
    run: showNames,
  },
};
