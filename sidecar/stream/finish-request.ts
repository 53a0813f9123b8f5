// The last changes to a request, once every rule and filter has had it.
import { Headers } from '../http/headers.js';
import { isAuthority, type RequestHead } from '../http/message.js';
import type { Endpoint } from '../net/address.js';
import type { AddressRule, RuleContext, RuleSets } from '../rules/context.js';

function add(
  context: RuleContext,
  usualName: string,
  { family, host }: Endpoint,
  sides: (AddressRule | undefined)[],
): void {
  const rules = sides.filter((rule) => rule !== undefined);
  if (rules.length === 0 || family === 'unix' || rules.some((rule) => rule.isExcepted(host)))
    return;
  const name = rules.findLast((rule) => rule.name !== undefined)?.name ?? usualName;
  const headers = context.request?.headers;
  context.vouchFor?.(name);
  if (!(rules.every((rule) => rule.ifNone) && headers?.has(name))) headers?.add(name, host);
}

/** As in HAProxy, an absolute target follows a rule's change of Host. */
function followHost(request: RequestHead): void {
  const { authority, target, sentFields } = request;
  const changed = authority !== new Headers(sentFields ?? []).get('host');
  if (!changed || authority === '' || !isAuthority(authority)) return;
  request.target = target.replace(/(?<=^[^/]*:\/\/)[^/?]*/, () => authority);
}

export function finishRequest(
  context: RuleContext,
  listener: RuleSets | null,
  cluster: RuleSets | null,
): void {
  const { request } = context;
  if (request === null) return;
  const { headers } = request;
  if (request.upgrade !== '' && !(headers.has('upgrade') && headers.has('connection')))
    request.upgrade = '';
  const isPath = request.target.charCodeAt(0) === 0x2f;
  if (!isPath && context.listener.settings.asHaproxy !== undefined) followHost(request);
  if (listener !== null) for (const change of listener.finishRequest) change(context);
  if (cluster !== null) for (const change of cluster.finishRequest) change(context);
  if (listener?.forwardedFor ?? cluster?.forwardedFor) {
    add(context, 'x-forwarded-for', context.source, [
      listener?.forwardedFor,
      cluster?.forwardedFor,
    ]);
  }
  if (listener?.originalTo ?? cluster?.originalTo) {
    add(context, 'x-original-to', context.destination, [listener?.originalTo, cluster?.originalTo]);
  }
}
