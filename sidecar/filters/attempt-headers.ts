// Changes header fields next to the server: last on the way there, and only on responses that it has given.
import type { HeaderEdits } from '../model/generated/types.js';
import { Verdict, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { compileEdits } from './header-edits.js';
import type { FilterKind } from './kind.js';

export const create: FilterKind<HeaderEdits> = (spec, site) => {
  const editRequest = compileEdits(['request'], spec.request, 'request', site);
  const editResponse = compileEdits(['response'], spec.response, 'response', site);
  const hooks: FilterHooks = {
    onConnect(stream: Stream) {
      if (stream.request !== null) editRequest?.(stream, stream.request.headers);
    },
    onResponse(stream: Stream) {
      if (stream.response !== null) editResponse?.(stream, stream.response.headers);
      return Verdict.Continue;
    },
  };
  return { name: site.name, attach: ({ request }) => request && hooks };
};
