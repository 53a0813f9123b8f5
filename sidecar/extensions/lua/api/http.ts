// The heads of a stream's messages: `txn.http`, and the same methods for a filter's HTTPMessage.
import type { RequestHead, ResponseHead } from '../../../http/message.js';
import type { Direction } from '../../../rules/context.js';
import type { Args } from '../vm/args.js';
import type { LuaClass, Methods, Outcome } from '../vm/values.js';
import { headerTable } from './reply.js';
import type { Txn } from './txn.js';

export type HeadMethod = (txn: Txn, direction: Direction, args: Args) => Outcome;

export function headOf({ context }: Txn, direction: Direction): RequestHead | ResponseHead {
  const head = context[direction];
  if (head === null) throw new Error(`there is no ${direction} now`);
  return head;
}

/** The action of that name, with this many words. */
function editor(action: string, count: number): HeadMethod {
  return (txn, direction, args) => {
    const words = Array.from({ length: count }, (_, index) => args.text(index + 1));
    headOf(txn, direction);
    // A mux frames the message by itself, so scripts that mend these after a change have nothing to do.
    if (action.endsWith('-header') && /^(content-length|transfer-encoding)$/i.test(words[0]))
      return;
    txn.act(direction, action, ...words);
    return true;
  };
}

export const HEADER_METHODS: Record<string, HeadMethod> = {
  get_headers: (txn, direction) => headerTable(headOf(txn, direction).headers),
  add_header: editor('add-header', 2),
  set_header: editor('set-header', 2),
  del_header: editor('del-header', 1),
  rep_header: editor('replace-header', 3),
  rep_value: editor('replace-value', 3),
};

export const LINE_METHODS: Record<Direction, Record<string, HeadMethod>> = {
  request: {
    set_method: editor('set-method', 1),
    set_path: editor('set-path', 1),
    set_query: editor('set-query', 1),
    set_uri: editor('set-uri', 1),
  },
  response: {
    set_status(txn, direction, args) {
      const reason = args.has(2) ? ['reason', args.text(2)] : [];
      headOf(txn, direction);
      txn.act(direction, 'set-status', String(args.integer(1)), ...reason);
      return true;
    },
  },
};

function methodsFor(direction: Direction): Methods<Txn> {
  const entries = Object.entries({ ...HEADER_METHODS, ...LINE_METHODS[direction] });
  return Object.fromEntries(
    entries.map(([name, method]) => [
      `${direction.slice(0, 3)}_${name}`,
      (txn: Txn, args: Args) => method(txn, direction, args),
    ]),
  );
}

export const HTTP: LuaClass<Txn> = {
  name: 'HTTP',
  methods: { ...methodsFor('request'), ...methodsFor('response') },
};
