// Changes the header fields of requests and responses, at its place among the filters.
import type { HeaderEdits } from '../model/generated/types.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { compileEdits, type Edits } from './header-edits.js';
import type { FilterKind } from './kind.js';

class HeadersFilter implements Filter, FilterHooks {
  readonly explains = true;

  constructor(
    readonly name: string,
    private readonly editRequest: Edits | null,
    private readonly editResponse: Edits | null,
  ) {}

  attach({ mode }: Stream): FilterHooks | null {
    return mode === 'http' ? this : null;
  }

  onRequest(stream: Stream): Verdict {
    if (stream.request !== null) this.editRequest?.(stream, stream.request.headers);
    return Verdict.Continue;
  }

  onSend(stream: Stream): void {
    if (stream.response !== null) this.editResponse?.(stream, stream.response.headers);
  }
}

export const create: FilterKind<HeaderEdits> = ({ request, response }, site) =>
  new HeadersFilter(
    site.name,
    compileEdits(['request'], request, 'request', site),
    compileEdits(['response'], response, 'response', site),
  );
