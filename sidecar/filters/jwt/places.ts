// Finds the tokens in a request, and takes them out of it.
import { isToken, trimBlanks } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { JwtProvider } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { ordinaryHeader } from '../fields.js';
import { parametersOf, withParameters } from '../query.js';

function splitCookie(text: string): [name: string, value: string] {
  const [name] = text.split('=', 1);
  return [trimBlanks(name), trimBlanks(text.slice(name.length + 1)).replace(/^"(.*)"$/, '$1')];
}

export class Places {
  readonly query: readonly string[];
  private readonly cookies: readonly string[];
  readonly headers: readonly { name: string; prefix: string }[];

  constructor({ fromHeaders = [], fromQuery = [], fromCookies = [] }: JwtProvider) {
    const usual = fromHeaders.length + fromQuery.length + fromCookies.length === 0;
    const bad = fromCookies.findIndex((name) => !isToken(name));
    if (bad >= 0) throw new FieldError(['fromCookies', bad], 'is not the name of a cookie');
    this.query = usual ? ['access_token'] : fromQuery;
    this.cookies = fromCookies;
    this.headers = (usual ? [{ name: 'authorization', prefix: 'Bearer ' }] : fromHeaders).map(
      ({ name, prefix = '' }, index) => ({
        name: ordinaryHeader(['fromHeaders', index, 'name'], name),
        prefix,
      }),
    );
  }

  find(request: RequestHead): string[] {
    const { headers, target } = request;
    const tokens = this.inHeaders(request);
    for (const line of this.cookies.length === 0 ? [] : headers.getAll('cookie')) {
      for (const [name, value] of line.split(';').map(splitCookie))
        if (this.cookies.includes(name)) tokens.push(value);
    }
    if (this.query.length > 0)
      for (const { name, value } of parametersOf(target))
        if (this.query.includes(name)) tokens.push(value);
    return tokens.filter((token) => token !== '');
  }

  remove(request: RequestHead, token: string): void {
    const { headers } = request;
    headers.removeIf((name, value) => this.inHeader(name, value) === token);
    this.removeParameter(request, token);
    if (this.cookies.length === 0) return;
    const cookies = headers.getAll('cookie').flatMap((line) => line.split(';'));
    const others = cookies.filter((text) => {
      const [name, value] = splitCookie(text);
      return value !== token || !this.cookies.includes(name);
    });
    if (others.length === 0) headers.remove('cookie');
    else if (others.length < cookies.length)
      headers.set('cookie', others.map(trimBlanks).join('; '));
  }

  protected removeParameter(request: RequestHead, token: string): void {
    const parameters = parametersOf(request.target);
    const kept = parameters
      .filter(({ name, value }) => value !== token || !this.query.includes(name))
      .map(({ text }) => text);
    if (kept.length < parameters.length) request.target = withParameters(request.target, kept);
  }

  protected inHeaders({ headers: { fields } }: RequestHead): string[] {
    const tokens: string[] = [];
    for (let i = 0; i < fields.length; i += 2) {
      const token = this.inHeader(fields[i], fields[i + 1]);
      if (token !== null) tokens.push(token);
    }
    return tokens;
  }

  private inHeader(name: string, value: string): string | null {
    for (const place of this.headers) {
      const { length } = place.prefix;
      if (
        place.name === name &&
        value.slice(0, length).toLowerCase() === place.prefix.toLowerCase()
      )
        return trimBlanks(value.slice(length));
    }
    return null;
  }
}
