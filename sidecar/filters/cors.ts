// Cross-origin resource sharing: answers preflights, and tells browsers who may read a response.
import { Failure } from '../http/failure.js';
import { isToken, type Headers } from '../http/headers.js';
import { ownHead, type RequestHead } from '../http/message.js';
import type { Cors } from '../model/generated/types.js';
import { FieldError } from '../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { anyMatch, type TextTest } from './fields.js';
import { fieldValue } from './header-edits.js';
import type { FilterKind } from './kind.js';
import { ANSWERED_PREFLIGHT } from './preflight.js';

export function isPreflight({ method, headers }: RequestHead): boolean {
  return (
    method === 'OPTIONS' && headers.has('origin') && headers.has('access-control-request-method')
  );
}

function vary(headers: Headers, name: string): void {
  const present = headers.getAll('vary').join(',').toLowerCase().split(',');
  if (!present.some((item) => ['*', name].includes(item.trim()))) headers.add('vary', name);
}

function listOf(spec: Cors, field: 'methods' | 'headers' | 'exposeHeaders'): string {
  if (spec.texts !== undefined) return fieldValue(['texts', field], spec.texts[field] ?? '');
  const items = spec[field] ?? [];
  const bad = items.findIndex((item) => !isToken(item));
  if (bad >= 0) throw new FieldError([field, bad], `"${items[bad]}" is not one name`);
  return items.includes('*') ? '*' : items.join(spec.permissive ? ',' : ', ');
}

class CorsFilter implements Filter {
  readonly explains = true;
  readonly events = { allowed: 0, other_origin: 0, preflight: 0 };
  private readonly allows: TextTest;
  private readonly granted: Record<'method' | 'headers', string>;
  private readonly exposed: string;
  private readonly maxAge: string;

  constructor(
    readonly name: string,
    private readonly spec: Cors,
  ) {
    const { origins = [], credentials, maxAge = 0 } = spec;
    if (origins.length === 0 && !spec.permissive) throw new FieldError(['origins'], 'is required');
    if (!(maxAge >= 0)) throw new FieldError(['maxAge'], 'cannot be negative');
    const matches = anyMatch(['origins'], origins);
    const isOpen = origins.some(({ exact }) => exact === '*');
    if (isOpen && credentials && !spec.permissive)
      throw new FieldError(
        ['credentials'],
        'with the origin "*", any site could act as your users; name the origins',
      );
    this.allows = isOpen ? () => true : matches;
    this.granted = { method: listOf(spec, 'methods'), headers: listOf(spec, 'headers') };
    this.exposed = listOf(spec, 'exposeHeaders');
    const seconds = spec.maxAge === undefined ? '' : String(Math.floor(maxAge / 1000));
    this.maxAge = fieldValue(['texts', 'maxAge'], spec.texts?.maxAge ?? seconds);
  }

  attach({ request }: Stream): FilterHooks | null {
    if (request === null) return null;
    // Read now, so that a page can also read a refusal that comes before this filter's turn.
    const origins = request.headers.getAll('origin');
    const { permissive } = this.spec;
    if (permissive && origins.join('') === '') return null;
    const allowed = origins.length === 1 && this.allows(origins[0]) ? origins[0] : null;
    let forwarded = false;
    return {
      onRequest: (stream: Stream) => {
        if (origins.length === 0) return Verdict.Continue;
        const namesMethod = request.headers.get('access-control-request-method') !== '';
        const preflight = isPreflight(request) && (namesMethod || !permissive);
        const event = allowed === null ? 'other_origin' : preflight ? 'preflight' : 'allowed';
        if (!stream.dry) this.events[event]++;
        if (!preflight) return Verdict.Continue;
        if (allowed !== null) this.answerPreflight(stream, request.headers);
        else if (this.spec.forwardOtherPreflights) forwarded = true;
        else if (permissive) this.answerPreflight(stream, request.headers);
        else stream.fail(new Failure('denied', `by filter ${this.name}: origin not allowed`));
        return Verdict.Continue;
      },
      onSend: ({ response }) => {
        if (response === null) return;
        if (this.spec.permissive && allowed === null) return;
        // Even without an Origin, or a cache would give this response to a request that has one.
        if (!this.spec.permissive) vary(response.headers, 'origin');
        if (!forwarded) this.grant(response.headers, allowed);
      },
    };
  }

  private answerPreflight(stream: Stream, asked: Headers): void {
    const { privateNetwork, permissive } = this.spec;
    const head = ownHead(200);
    const { headers } = head;
    for (const part of ['method', 'headers'] as const) {
      const question = `access-control-request-${part}`;
      // A browser takes "*" literally when there are credentials, so what was asked for is repeated.
      const echoes = this.granted[part] === '*';
      const value = echoes ? asked.getAll(question).join(', ') : this.granted[part];
      if (echoes && !this.spec.permissive) vary(headers, question);
      if (value !== '' || (echoes && permissive))
        headers.add(`access-control-allow-${part === 'method' ? 'methods' : part}`, value);
    }
    if (permissive && this.spec.credentials)
      headers.add('access-control-allow-credentials', 'true');
    if (this.maxAge !== '') headers.add('access-control-max-age', this.maxAge);
    if (privateNetwork && asked.get('access-control-request-private-network') === 'true')
      headers.add('access-control-allow-private-network', 'true');
    if (permissive) stream.state.set(ANSWERED_PREFLIGHT, true);
    stream.respond(head);
  }

  private grant(headers: Headers, origin: string | null): void {
    headers.remove('access-control-allow-origin');
    if (!this.spec.permissive) headers.remove('access-control-allow-credentials');
    if (origin === null) return;
    headers.add('access-control-allow-origin', origin);
    if (this.spec.credentials) headers.set('access-control-allow-credentials', 'true');
    if (this.exposed !== '') headers.set('access-control-expose-headers', this.exposed);
  }
}

export const create: FilterKind<Cors> = (spec, site) => new CorsFilter(site.name, spec);
