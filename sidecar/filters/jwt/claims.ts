// Passes a verified token's claims on, in headers and variables.
import { isFieldValue } from '../../http/headers.js';
import type { JwtProvider } from '../../model/generated/types.js';
import { isMapping } from '../../model/json.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { writeVariable } from '../../rules/variables.js';
import type { Stream } from '../../stream/stream.js';
import { ordinaryHeader } from '../fields.js';
import type { Token } from './provider.js';

type ReadText = (token: Token) => string | undefined;

function readClaim(name: string): ReadText {
  const child = (parent: unknown, step: string): unknown =>
    isMapping(parent) && Object.hasOwn(parent, step) ? parent[step] : undefined;
  const steps = name.split('.');
  return ({ claims }) => {
    // Names are often URLs, whose dots are no path.
    const value = child(claims, name) ?? steps.reduce(child, claims);
    if (value === undefined || value === null) return undefined;
    return toByteString(typeof value === 'string' ? value : JSON.stringify(value));
  };
}

export class Claims {
  /** Those that only this filter may set. */
  readonly headers: string[] = [];
  private readonly outputs: { read: ReadText; write(stream: Stream, text: string): void }[] = [];

  constructor({ claims = [], payloadHeader, padPayloadHeader, payloadVariable }: JwtProvider) {
    claims.forEach(({ name, header, variable }, index) => {
      if (name === undefined || (header ?? variable) === undefined)
        throw new FieldError(['claims', index], 'needs a name, and a header or a variable');
      this.toHeader(['claims', index, 'header'], header, readClaim(name));
      this.toVariable(['claims', index, 'variable'], variable, readClaim(name));
    });
    this.toHeader(['payloadHeader'], payloadHeader, ({ payload }) =>
      padPayloadHeader ? payload.padEnd(4 * Math.ceil(payload.length / 4), '=') : payload,
    );
    this.toVariable(['payloadVariable'], payloadVariable, ({ payload }) =>
      Buffer.from(payload, 'base64url').toString('latin1'),
    );
  }

  pass(stream: Stream, token: Token): void {
    if (stream.request !== null) stream.request.authenticated = true;
    for (const { read, write } of this.outputs) {
      const text = read(token);
      if (text !== undefined) write(stream, text);
    }
  }

  private toHeader(field: FieldPath, given: string | undefined, read: ReadText): void {
    if (given === undefined) return;
    const name = ordinaryHeader(field, given);
    this.headers.push(name);
    this.outputs.push({
      read,
      write({ request }, text) {
        // Mending the value could turn one user's name into another's.
        if (isFieldValue(text) && !/^[ \t]|[ \t]$/.test(text)) request?.headers.set(name, text);
      },
    });
  }

  private toVariable(field: FieldPath, name: string | undefined, read: ReadText): void {
    if (name === undefined) return;
    if (!/^(txn|req)\./.test(name))
      throw new FieldError(field, 'must start with txn. or req., so as to end with its request');
    this.outputs.push({ read, write: within(field, () => writeVariable([name])) });
  }
}
