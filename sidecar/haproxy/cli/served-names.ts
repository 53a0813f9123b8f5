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
  if (words.rest().length === 0 && numbered)
    throw new Error("'show ssl crt-list -n' expects a filename or a directory");
  if (words.rest().length === 0) return yield* [...(lists?.keys() ?? [])].sort();
  const name = textOf(words.take('the list')).replace(/(?<=.)\/+$/, '');
  endOf(words);
  const entries = lists?.get(name);
  if (entries === undefined) throw new Error("didn't find the specified filename");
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
  const { certificates = [], strictSni } = tls;
  const hasMarked = certificates.some(({ serverNames }) => serverNames?.includes('*'));
  const rows: string[][] = [];
  for (const [index, { secret: name = '', serverNames }] of certificates.entries()) {
    const secret = engine.shared.secrets.get(name);
    if (secret === undefined || Date.parse(secret.chain[0].validTo) > by) continue;
    const [{ validTo, validFrom }] = secret.chain;
    const type = secret.keyType === 'ec' ? 'ecdsa' : secret.keyType;
    const names = [...new Set(serverNames ?? secret.serverNames)];
    if (index === 0 && !hasMarked && !strictSni) names.push('*');
    const excluded = names.filter((one) => one.startsWith('!')).reverse();
    for (const sni of names.filter((one) => !excluded.includes(one))) {
      const but = (sni.startsWith('*.') && excluded.map((one) => `${one} `).join('')) || '-';
      rows.push([bind, sni, but, type ?? '', name, validTo, validFrom]);
    }
  }
  // Exact names come before wildcards.
  const keyOf = ([, sni]: string[]): string => sni.replace(/^\*/, '~');
  yield* rows.sort((a, b) => Number(keyOf(a) > keyOf(b)) - Number(keyOf(a) < keyOf(b))).map(row);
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
    const { spec, locate } = engine.store.get('listener', listener) ?? {};
    for (const [index, { name, address, tls }] of spec?.binds?.entries() ?? []) {
      if (tls === undefined) continue;
      const place = locate?.(['binds', index]) ?? name ?? address;
      yield* rowsOf(`${listener}/${place}`, tls, engine, by);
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
