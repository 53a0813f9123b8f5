// A message's head as Envoy shows it: header fields, with pseudo-headers for its first line and its host.
import { Headers, isFieldValue, isHopByHop, isToken, trimBlanks } from '../../../http/headers.js';
import { isAuthority, reasonFor, RequestHead, ResponseHead } from '../../../http/message.js';
import type { Args } from '../vm/args.js';
import type { Table } from '../vm/values.js';
import { envoyClass, textAt, textOf } from './class.js';
import type { Run } from './run.js';

const MAX_FIELDS = 1024;
const MAX_FIELD_BYTES = 64 * 1024;
const PATH = /^(\/[!-~\x80-\xff]*|\*)$/;
const FINAL_STATUS = /^[2-5]\d\d$/;

/** A mux writes these by itself. */
function isFraming(name: string): boolean {
  return name === 'content-length' || isHopByHop(name);
}

function isField(name: string, value: string): boolean {
  return isToken(name) && isFieldValue(value) && name.length + value.length <= MAX_FIELD_BYTES;
}

function nameOf(text: string): string {
  const name = text.toLowerCase();
  return name === 'host' ? ':authority' : name;
}

function pseudoHeadersOf({ head, stream }: Run): Record<string, string> {
  if (head instanceof ResponseHead) return { ':status': String(head.status) };
  return {
    ':authority': head.authority,
    ':path': head.target.slice(head.pathStart),
    ':method': head.method,
    ':scheme': head.scheme || (stream.session.socket.tls ? 'https' : 'http'),
  };
}

export function valuesOf(run: Run, args: Args): string[] {
  const name = nameOf(args.text(1));
  if (!name.startsWith(':')) return run.head.headers.getAll(name);
  const value = pseudoHeadersOf(run)[name];
  return value ? [value] : [];
}

/** Returns whether the head can have that value. */
function setPseudoHeader(head: RequestHead | ResponseHead, name: string, value: string): boolean {
  if (head instanceof ResponseHead) {
    if (name !== ':status' || !FINAL_STATUS.test(value)) return false;
    head.status = Number(value);
    head.reason = reasonFor(head.status);
  } else if (name === ':path' && PATH.test(value)) head.target = value;
  else if (name === ':method' && isToken(value)) head.method = value;
  else if (name === ':authority' && value && isAuthority(value)) head.headers.set('host', value);
  else if (name === ':scheme' && /^https?$/.test(value)) head.scheme = value;
  else return false;
  return true;
}

function write(run: Run, args: Args, how: 'add' | 'set'): void {
  const { head } = run;
  const name = nameOf(args.text(1));
  const value = trimBlanks(textAt(args, 2));
  if (isFraming(name)) return;
  run.edited = true;
  if (name.startsWith(':')) {
    if (!setPseudoHeader(head, name, value)) run.refuse('has set an invalid pseudo-header', 503);
  } else if (!isField(name, value) || head.headers.count >= MAX_FIELDS) {
    // A mere error would let the message pass with the value that the script meant to replace.
    run.refuse('has set an invalid header, or too many', 503);
  } else {
    head.headers[how](name, value);
  }
}

export const HEADERS = envoyClass('Headers', {
  get(run, args) {
    const values = valuesOf(run, args);
    return values.length === 0 ? undefined : values.join(',');
  },
  getAtIndex: (run, args) => valuesOf(run, args)[args.integer(2)],
  getNumValues: (run, args) => valuesOf(run, args).length,
  add: (run, args) => write(run, args, 'add'),
  replace: (run, args) => write(run, args, 'set'),
  remove(run, args) {
    const name = nameOf(args.text(1));
    run.edited = true;
    if (name in pseudoHeadersOf(run) && name.startsWith(':'))
      run.refuse('has removed a pseudo-header', 503);
    else if (!isFraming(name)) run.head.headers.remove(name);
  },
  setHttp1ReasonPhrase({ head }, args) {
    if (head instanceof RequestHead) throw new Error('only a response has a reason phrase');
    if (!isFieldValue(args.text(1))) throw new Error('the phrase has a control character');
    head.reason = args.text(1);
  },
  __entries(run) {
    const ordinary = run.head.headers.clone();
    ordinary.remove('host');
    return [...Object.entries(pseudoHeadersOf(run)).flat(), ...ordinary.fields];
  },
});

/** Of a table whose values are strings, or lists of them. */
function headOfTable(table: Table): { pseudo: Map<string, string>; headers: Headers } {
  const pseudo = new Map<string, string>();
  const headers = new Headers();
  for (const [key, given] of table) {
    const name = nameOf(textOf(key));
    for (const item of given instanceof Map ? given.values() : [given]) {
      const value = trimBlanks(textOf(item));
      if (name.startsWith(':')) pseudo.set(name, value);
      else if (!isField(name, value) || headers.count >= MAX_FIELDS)
        throw new Error(`the header "${name.slice(0, 64)}" is invalid, or one too many`);
      else if (!isFraming(name)) headers.add(name, value);
    }
  }
  return { pseudo, headers };
}

export function responseOf(table: Table): ResponseHead {
  const { pseudo, headers } = headOfTable(table);
  const head = new ResponseHead(0, '', '1.1', headers);
  if (!setPseudoHeader(head, ':status', pseudo.get(':status') ?? ''))
    throw new Error(':status must be between 200-599');
  return head;
}

export function requestOf(table: Table): RequestHead {
  const { pseudo, headers } = headOfTable(table);
  const head = new RequestHead('', '', '1.1', headers);
  for (const name of [':method', ':path', ':authority']) {
    if (!setPseudoHeader(head, name, pseudo.get(name) ?? ''))
      throw new Error(`the headers must include a valid ${name}`);
  }
  return head;
}
