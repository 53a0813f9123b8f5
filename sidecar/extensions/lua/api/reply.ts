// A response that a script builds, and header fields in the forms that scripts use.
import { isHopByHop, isToken, type Headers } from '../../../http/headers.js';
import { ownHead, reasonFor, type ResponseHead } from '../../../http/message.js';
import { fieldValueOf } from '../../../rules/actions/headers.js';
import { parseBounded } from '../../../rules/sample.js';
import type { Args } from '../vm/args.js';
import { Handle, type LuaClass, type Table, type Value } from '../vm/values.js';

const MAX_FIELDS = 1024;

/** By name, the values of each field, which count from 0. */
export function headerTable({ fields }: Pick<Headers, 'fields'>): Table {
  const table = new Map<string, Table>();
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i].toLowerCase();
    const values = table.get(name) ?? new Map();
    table.set(name, values.set(values.size, fields[i + 1]));
  }
  return table;
}

/** Each name and value of a table whose entries are values, or tables of values. */
export function* fieldsIn(table: Value): Generator<[string, string]> {
  if (table === undefined) return;
  if (!(table instanceof Map)) throw new Error('the headers must be a table');
  for (const [name, given] of table) {
    const entries = given instanceof Map ? [...given] : [[0, given]];
    for (const [, value] of entries.sort(([a], [b]) => Number(a) - Number(b)))
      yield [String(name), String(value)];
  }
}

export class Reply {
  status = 200;
  reason: string | undefined;
  body = '';
  fields: [string, string][] = [];

  constructor(given: Table) {
    this.setStatus(String(given.get('status') ?? 200), given.get('reason'));
    this.body = String(given.get('body') ?? '');
    for (const [name, value] of fieldsIn(given.get('headers'))) this.add(name, value);
  }

  static from(value: Value): Reply {
    if (value instanceof Handle && value.self instanceof Reply) return value.self;
    if (value instanceof Map) return new Reply(value);
    throw new Error('it needs a Reply object, or a table');
  }

  setStatus(status: string, reason: Value): void {
    this.status = parseBounded(status, 200, 599);
    this.reason = reason === undefined ? undefined : fieldValueOf(String(reason));
  }

  add(name: string, value: string): void {
    if (!isToken(name)) throw new Error('that is not a header name');
    if (this.fields.length >= MAX_FIELDS) throw new Error(`it can have ${MAX_FIELDS} fields`);
    this.fields.push([name, fieldValueOf(value)]);
  }

  toHead(): ResponseHead {
    const fields = this.fields.map(([name, value]) => [name.toLowerCase(), value]);
    const head = ownHead(this.status, fields.filter(([name]) => !isHopByHop(name)).flat());
    head.reason = this.reason ?? head.reason;
    return head;
  }
}

export function setStatus(reply: Reply, args: Args): boolean {
  const status = args.integer(1);
  if (status < 100 || status > 599) return false;
  reply.setStatus(String(status), args.value(2));
  return true;
}

/** By name as it was given, the values of each field, which count from 1. */
function listsOf({ fields }: Reply): Table {
  const lists = new Map<string, string[]>();
  for (const [name, value] of fields) lists.set(name, [...(lists.get(name) ?? []), value]);
  return lists;
}

export const REPLY: LuaClass<Reply> = {
  name: 'Reply',
  methods: {
    set_status: setStatus,
    add_header: (reply, args) => reply.add(args.text(1), args.text(2)),
    del_header(reply, args) {
      const unwanted = args.text(1).toLowerCase();
      reply.fields = reply.fields.filter(([name]) => name.toLowerCase() !== unwanted);
    },
    set_body: (reply, args) => void (reply.body = args.text(1)),
  },
  field(reply, name) {
    if (name === 'headers') return listsOf(reply);
    if (name === 'reason') return reply.reason ?? reasonFor(reply.status);
    if (name === 'body') return reply.body || undefined;
    return name === 'status' ? reply.status : undefined;
  },
};
