// What compiling its rules shows about a file: warnings, and names of proxies that it lacks.
import type { FieldPath, Resource } from '../../model/resource.js';
import type { Call } from '../../rules/syntax.js';
import { textOf } from './lines.js';
import type { Whole } from './proxy.js';

const OF_BACKEND = /^(nbsrv|be_conn|be_conn_free|be_sess_rate|connslots|queue|avg_queue)$/;
const OF_FRONTEND = /^fe_(conn|sess_rate|req_rate)$/;

function proxyNamed({ name, args: [first = ''] }: Call): [kind: string, name: string] | null {
  if (first === '') return null;
  if (OF_FRONTEND.test(name)) return ['listener', first];
  if (OF_BACKEND.test(name)) return ['cluster', first];
  return name.startsWith('srv_') && first.includes('/') ? ['cluster', first.split('/')[0]] : null;
}

/** The resource, such that compiling it adds to the file's notices and problems. */
export function reporting(resource: Resource, all: readonly Resource[], whole: Whole): Resource {
  const report = (list: string[], field: FieldPath, message: string): void => {
    const line = `${resource.locate?.(field) ?? ''}  ${message}`;
    // A named ACL is compiled at each of its uses.
    if (!list.includes(line)) list.push(line);
  };
  const hooks = {
    onWarning: (field: FieldPath, message: string) => report(whole.notices, field, message),
    onCall(field: FieldPath, call: Call): void {
      const named = proxyNamed(call);
      if (named === null) return;
      const [kind, name] = [named[0], textOf(named[1])];
      if (all.some((other) => other.kind === kind && other.name === name)) return;
      const section = kind === 'cluster' ? 'backend' : 'frontend';
      report(
        whole.problems,
        field,
        `${call.name} names the ${section} "${name}", and there is none`,
      );
    },
  };
  return { ...resource, ...hooks };
}
