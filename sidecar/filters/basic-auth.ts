// Lets a request pass only with the name and password of a user in an htpasswd file.
import { createHash, timingSafeEqual } from 'node:crypto';
import { decodeBase64 } from '../base/base64.js';
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import type { RequestHead } from '../http/message.js';
import { removeLookalikes } from '../http/spellings.js';
import type { BasicAuth } from '../model/generated/types.js';
import { within } from '../model/resource.js';
import { readKeyFile } from '../rules/converters/key-file.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { schemeOf } from './field-match.js';
import { ordinaryHeader } from './fields.js';
import { fieldValue } from './header-edits.js';
import type { FilterKind, FilterSite } from './kind.js';
import { refuseWithText } from './refusal.js';

const ENTRY = /^([^:]+):\{SHA\}([A-Za-z\d+/]{27}=)$/;
const SCHEME = 'Basic ';
const MAX_REALM_PATH = 256;
/** What an unknown user's password is compared with, so that the time taken tells nothing. */
const NO_DIGEST = Buffer.alloc(20);

/** In Envoy's words, since clients may match on them. */
const REFUSALS = {
  no_credential: 'Missing username and password.',
  invalid_scheme: "Expected 'Basic' authentication scheme.",
  invalid_format: 'Invalid basic credential format.',
  invalid_credential: 'Invalid username/password combination.',
};

type Refusal = keyof typeof REFUSALS;

/** No message quotes a line, which may have a password. */
function parseUsers(text: string): Map<string, Buffer> {
  const users = new Map<string, Buffer>();
  for (const [index, line] of text.split('\n').entries()) {
    if (line.trim() === '' || line.startsWith('#')) continue;
    const [, name, hash] = ENTRY.exec(line.trim()) ?? [];
    if (name === undefined) throw new Error(`line ${index + 1} is not NAME:{SHA}HASH`);
    const key = fieldValue([], name);
    if (users.has(key)) throw new Error(`line ${index + 1} names a user again`);
    users.set(key, Buffer.from(hash, 'base64'));
  }
  return users;
}

function usersOf({ htpasswd, htpasswdFile }: BasicAuth, local: boolean): Map<string, Buffer> {
  if (htpasswdFile === undefined) return within(['htpasswd'], () => parseUsers(htpasswd ?? ''));
  return within(['htpasswdFile'], () => parseUsers(readKeyFile(htpasswdFile, local)));
}

function urlOf(request: RequestHead): string {
  const { headers, target, pathStart, authority } = request;
  const path = headers.get('x-envoy-original-path') ?? target.slice(pathStart);
  return `${schemeOf(request)}://${authority}${path.slice(0, MAX_REALM_PATH)}`;
}

class BasicAuthFilter implements Filter, FilterHooks {
  readonly name: string;
  readonly explains = true;
  readonly events = { allowed: 0, denied: 0 };
  private readonly users: Map<string, Buffer>;
  private readonly header: string;
  private readonly userHeader: string | undefined;
  private readonly realm: string | undefined;
  private readonly allowMissing: boolean;

  constructor(spec: BasicAuth, site: FilterSite) {
    const { header = 'authorization', userHeader, realm } = spec;
    this.name = site.name;
    this.users = usersOf(spec, site.local);
    this.header = ordinaryHeader(['header'], header);
    this.userHeader = userHeader && ordinaryHeader(['userHeader'], userHeader);
    this.realm = realm && fieldValue(['realm'], realm);
    this.allowMissing = spec.allowMissing === true;
  }

  attach({ request, mode }: Stream): FilterHooks | null {
    return request === null && mode === 'http' ? null : this;
  }

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    if (request === null) {
      stream.fail(new Failure('denied', `by filter ${this.name}: not HTTP`));
      return Verdict.Continue;
    }
    const { user, refusal } = this.identify(request.headers);
    const isMissing = refusal === 'no_credential' || refusal === 'invalid_scheme';
    const passes = refusal === undefined || (isMissing && this.allowMissing);
    if (!stream.dry) this.events[passes ? 'allowed' : 'denied']++;
    if (passes) this.admit(stream, request, user);
    else this.refuse(stream, request, refusal);
    return Verdict.Continue;
  }

  private identify(headers: Headers): { user?: string; refusal?: Refusal } {
    const lines = headers.getAll(this.header);
    if (lines.length === 0) return { refusal: 'no_credential' };
    // A server might read another line of Authorization than the one that was checked.
    const value = this.header === 'authorization' ? lines.join(',') : lines[0];
    if (!value.startsWith(SCHEME)) return { refusal: 'invalid_scheme' };
    const pair = decodeBase64(value.slice(SCHEME.length)).toString('latin1');
    const colon = pair.indexOf(':');
    if (colon < 0) return { refusal: 'invalid_format' };
    const user = pair.slice(0, colon);
    const digest = createHash('sha1')
      .update(pair.slice(colon + 1), 'latin1')
      .digest();
    const isRight = timingSafeEqual(digest, this.users.get(user) ?? NO_DIGEST);
    return isRight ? { user } : { refusal: 'invalid_credential' };
  }

  private admit(stream: Stream, request: RequestHead, user: string | undefined): void {
    const { userHeader } = this;
    if (user !== undefined) request.authenticated = true;
    if (userHeader === undefined) return;
    removeLookalikes(request.headers, userHeader);
    if (user === undefined) request.headers.remove(userHeader);
    else request.headers.set(userHeader, user);
    stream.vouchFor(userHeader);
  }

  private refuse(stream: Stream, request: RequestHead, refusal: Refusal): void {
    const realm = (this.realm ?? urlOf(request)).replace(/["\\]/g, '\\$&');
    const failure = new Failure('denied', `by filter ${this.name}: ${refusal}`, 'answered', 401);
    stream.state.challenge = `Basic realm="${realm}"`;
    refuseWithText(stream, failure, `User authentication failed. ${REFUSALS[refusal]}`);
  }
}

export const create: FilterKind<BasicAuth> = (spec, site) => new BasicAuthFilter(spec, site);
