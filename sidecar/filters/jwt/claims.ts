// Passes a verified token's claims on, in headers and variables.
import { isFieldValue } from '../../http/headers.js';
import type { JwtProvider } from '../../model/generated/types.js';
import { isMapping } from '../../model/json.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { writeVariable } from '../../rules/variables.js';
import type { Stream } from '../../stream/stream.js';
import { TOKENS, type TokenClaims } from '../access/decisions.js';
import { ordinaryHeader } from '../fields.js';
import type { Token } from './provider.js';

type ReadText = (token: Token) => string | undefined;
type WriteText = (value: unknown) => string | undefined;

function asJson(value: unknown): string {
  return typeof value === 'string' ? value : JSON.stringify(value);
}

function readClaim(name: string, write: WriteText): ReadText {
  const child = (parent: unknown, step: string): unknown =>
    isMapping(parent) && Object.hasOwn(parent, step) ? parent[step] : undefined;
  const steps = name.split('.');
  return ({ claims }) => {
    // Names are often URLs, whose dots are no path.
    const value = child(claims, name) ?? steps.reduce(child, claims);
    const text = value === undefined || value === null ? undefined : write(value);
    return text === undefined ? undefined : toByteString(text);
  };
}

export class Claims {
  /** Those that only this filter may set. */
  readonly headers: string[] = [];
  private readonly outputs: { read: ReadText; write(stream: Stream, text: string): void }[] = [];

  private readonly tokenName: string;
  private readonly wordClaims: readonly string[];
  /** Each token's claims with their words split, for as long as its provider remembers it. */
  private readonly split = new WeakMap<TokenClaims, TokenClaims>();

  /** `write` gives the text of a claim for a header. */
  constructor(spec: JwtProvider, write: WriteText = asJson) {
    const { claims = [], payloadHeader, padPayloadHeader, payloadVariable } = spec;
    this.tokenName = spec.tokenName ?? '';
    this.wordClaims = spec.wordClaims ?? [];
    claims.forEach(({ name, header, variable }, index) => {
      if (name === undefined || (header ?? variable) === undefined)
        throw new FieldError(['claims', index], 'needs a name, and a header or a variable');
      this.toHeader(['claims', index, 'header'], header, readClaim(name, write));
      this.toVariable(['claims', index, 'variable'], variable, readClaim(name, asJson));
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
    const tokens = stream.state.get(TOKENS) ?? stream.state.set(TOKENS, new Map());
    tokens.set(this.tokenName, this.withWords(token.claims));
    for (const { read, write } of this.outputs) {
      const text = read(token);
      if (text !== undefined) write(stream, text);
    }
  }

  private withWords(claims: TokenClaims): TokenClaims {
    const known = this.wordClaims.length === 0 ? claims : this.split.get(claims);
    if (known !== undefined) return known;
    const lists = this.wordClaims.flatMap((name) => {
      const value = claims[name];
      return typeof value === 'string' ? [[name, value.split(' ').filter(Boolean)]] : [];
    });
    const result = { ...claims, ...Object.fromEntries(lists) };
    this.split.set(claims, result);
    return result;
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
