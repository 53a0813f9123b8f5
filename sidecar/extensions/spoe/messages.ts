// Compiles an SPOE filter's messages, and sorts them by event and by group.
import type { FilterSite } from '../../filters/kind.js';
import { withAcls } from '../../filters/own-acls.js';
import type { Spoe, SpoeMessage } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Condition, RuleContext, Site } from '../../rules/context.js';
import { compileExpression } from '../../rules/expression.js';
import type { Read } from '../../rules/keyword.js';
import { parseCalls } from '../../rules/syntax.js';
import type { EventName } from './rules.js';
import type { Message } from './spop/frames.js';

const MAX_ARGS = 255;

export interface Template {
  readonly event: EventName | undefined;
  readonly holds: Condition;
  fill(context: RuleContext): Message;
}

export interface Templates {
  readonly byEvent: ReadonlyMap<EventName, readonly Template[]>;
  readonly byGroup: ReadonlyMap<string, readonly Template[]>;
}

/** The same text is compiled for responses too, and its faults are reported there. */
function forRequest(text: string, site: Site): Read {
  try {
    return compileExpression(parseCalls(toByteString(text)), site).one;
  } catch {
    return () => undefined;
  }
}

function compileMessage(spec: SpoeMessage, field: FieldPath, site: FilterSite): Template {
  const { args = [], event, condition } = spec;
  if (args.length > MAX_ARGS)
    throw new FieldError([...field, 'args'], `a message can have at most ${MAX_ARGS}`);
  if (condition !== undefined && event === undefined)
    throw new FieldError([...field, 'condition'], 'needs an event');
  const name = toByteString(spec.name ?? '');
  const readers = args.map((text, index) => {
    const [, key = '', expression] = /^(?:([^=(]*)=)?(.*)$/s.exec(text) as RegExpExecArray;
    const at = [...field, 'args', index];
    // Any fetch may stand here, and one that has no sample yet is sent as null. A few, such as
    // hdr(), read whichever message has the turn.
    const ofResponse = site.expression(at, expression, 'response');
    const ofRequest = forRequest(expression, site.ruleSite(at, 'request'));
    return { key: toByteString(key), ofRequest, ofResponse };
  });
  const phase = event !== undefined && /response|server/.test(event) ? 'response' : 'request';
  return {
    event,
    holds: withAcls(site, [...field, 'acls'], spec.acls)([...field, 'condition'], condition, phase),
    fill: (context) => ({
      name,
      args: readers.map(({ key, ofRequest, ofResponse }) => [
        key,
        (context.attempt === null ? ofRequest : ofResponse)(context),
      ]),
    }),
  };
}

function checkName(field: FieldPath, taken: ReadonlyMap<string, unknown>, name = ''): string {
  if (name === '') throw new FieldError(field, 'is required');
  if (taken.has(name)) throw new FieldError(field, `"${name}" is given twice`);
  return name;
}

export function compileTemplates(
  { messages = [], groups = [] }: Spoe,
  site: FilterSite,
): Templates {
  const byName = new Map<string, Template>();
  const byEvent = new Map<EventName, Template[]>();
  const byGroup = new Map<string, Template[]>();
  for (const [index, message] of messages.entries()) {
    const template = compileMessage(message, ['messages', index], site);
    const { event } = template;
    byName.set(checkName(['messages', index, 'name'], byName, message.name), template);
    if (event !== undefined) byEvent.set(event, [...(byEvent.get(event) ?? []), template]);
  }
  for (const [index, group] of groups.entries()) {
    const members = (group.messages ?? []).map((name, at) => {
      const template = byName.get(name);
      if (template !== undefined) return template;
      throw new FieldError(['groups', index, 'messages', at], `there is no message "${name}"`);
    });
    byGroup.set(checkName(['groups', index, 'name'], byGroup, group.name), members);
  }
  return { byEvent, byGroup };
}
