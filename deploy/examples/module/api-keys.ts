// Asks a service whose API key a request has, remembers the answer, and tells the application and the rules.
import type { Host, Module, Stream } from 'pillion/module';

const REMEMBER_FOR = 60_000;
const MAX_REMEMBERED = 10_000;

interface Account {
  readonly tenant: string;
  readonly plan: string;
}

export default function setup({ config }: Host): Module {
  const service = new URL(config.service ?? '');
  const remembered = new Map<string, Account>();
  const accounts = new WeakMap<Stream, Account>();
  const forgetting = setInterval(() => remembered.clear(), REMEMBER_FOR);

  async function lookUp(key: string, { signal, span }: Stream): Promise<Account | undefined> {
    const headers = new Headers({ 'x-api-key': key });
    if (span.traceparent !== null) headers.set('traceparent', span.traceparent);
    const response = await fetch(service, { headers, signal });
    const text = await response.text();
    if (response.status === 404) return undefined;
    if (!response.ok) throw new Error(`the key service answered ${response.status}`);
    const account: Account = JSON.parse(text);
    if (remembered.size < MAX_REMEMBERED) remembered.set(key, account);
    return account;
  }

  return {
    filter: {
      async onRequest(stream) {
        const key = stream.request?.headers.get('x-api-key') ?? '';
        if (!/^[\w-]{1,64}$/.test(key)) return stream.respond(401, 'an API key is needed\n');
        const account = remembered.get(key) ?? (await lookUp(key, stream));
        if (account === undefined) return stream.respond(403, 'unknown API key\n');
        accounts.set(stream, account);
        stream.span.setAttribute('app.tenant', account.tenant);
        stream.request?.headers.delete('x-api-key');
        stream.request?.headers.set('x-tenant', account.tenant);
      },
    },
    fetches: { plan: (stream) => accounts.get(stream)?.plan },
    close: () => clearInterval(forgetting),
  };
}
