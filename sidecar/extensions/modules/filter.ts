// Runs the filter of a user's module.
import type { FilterKind } from '../../filters/kind.js';
import type { ModuleFilter } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { Verdict, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import type { Handle } from './handle.js';
import type { Version } from './version.js';
import { Call, type Visit } from './visit.js';

function ask(visit: Visit, stream: Stream, hook: 'onRequest' | 'onResponse'): Verdict {
  const call = new Call(hook, hook === 'onRequest' ? stream.request : stream.response);
  const goOn = (): void =>
    stream.guard(() => {
      if (visit.conclude()) stream.resume();
    });
  visit.begin(call, () => visit.version.module.filter?.[hook]?.(visit.view), goOn);
  if (call.pending) return Verdict.Pause;
  visit.conclude();
  return Verdict.Continue;
}

function hooksOf(visit: Visit, stream: Stream): FilterHooks {
  const { filter } = visit.version.module;
  const onEnd = (): void =>
    visit.begin(
      new Call('onEnd', null),
      () => filter?.onEnd?.(visit.view),
      () => {},
    );
  return {
    onRequest: filter?.onRequest && (() => ask(visit, stream, 'onRequest')),
    onResponse: filter?.onResponse && (() => ask(visit, stream, 'onResponse')),
    onEnd: filter?.onEnd && onEnd,
  };
}

export const create: FilterKind<ModuleFilter> = ({ name }, site) => {
  if (name === undefined) throw new FieldError(['name'], 'is missing');
  let handle: Handle;
  site.need(['name'], {
    kind: 'module',
    name,
    prepare(version: Version) {
      if (version.module.filter === undefined) throw new Error('it has no filter');
      handle = version.handle;
    },
  });
  return { name: site.name, attach: (stream: Stream) => hooksOf(handle.visitOf(stream), stream) };
};

export const defaultName = ({ name }: ModuleFilter): string | undefined => name;
