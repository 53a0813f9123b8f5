// Answers http-01 challenges on every HTTP listener, before its rules.
import { ownHead } from '../../http/message.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../../stream/filter.js';
import type { Shared } from '../../stream/listener.js';

const PREFIX = '/.well-known/acme-challenge/';

export class ChallengeResponder implements Filter, FilterHooks {
  readonly name = 'acme';
  dormant = true;
  private readonly bySecret = new Map<string, readonly string[]>();
  private byPath = new Map<string, string>();

  constructor(private readonly shared: Shared) {
    shared.filters.push(this);
  }

  set(secret: string, answers: readonly string[]): void {
    if (answers.length > 0) this.bySecret.set(secret, answers);
    else if (!this.bySecret.delete(secret)) return;
    const all = [...this.bySecret.values()].flat();
    this.byPath = new Map(all.map((answer) => [PREFIX + answer.split('.')[0], answer]));
    this.dormant = all.length === 0;
    this.joinEarlierListeners();
  }

  attach(stream: FilterStream): FilterHooks | null {
    return this.answerTo(stream) === undefined ? null : this;
  }

  onRequest(stream: FilterStream): Verdict {
    const answer = this.answerTo(stream);
    const fields = ['content-type', 'text/plain', 'cache-control', 'no-store'];
    if (answer !== undefined) stream.respond(ownHead(200, fields), Buffer.from(answer));
    return Verdict.Continue;
  }

  private answerTo({ request }: FilterStream): string | undefined {
    return request?.method === 'GET' ? this.byPath.get(request.path) : undefined;
  }

  /** Those that were compiled before any secret had a challenge. */
  private joinEarlierListeners(): void {
    const place = this.shared.filters.indexOf(this);
    for (const { listener } of this.shared.listeners.values()) {
      const { settings } = listener;
      if (settings.mode === 'http' && !settings.filters.includes(this))
        listener.settings = { ...settings, filters: settings.filters.toSpliced(place, 0, this) };
    }
  }
}
