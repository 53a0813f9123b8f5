// The `do-resolve` action, which holds a stream while a name is looked up.
import type { DnsFamily } from '../../model/generated/types.js';
import { Ip } from '../../net/ip.js';
import { Outcome, type RuleContext } from '../context.js';
import type { Action } from '../keyword.js';
import { toText } from '../sample.js';
import { writeVariable } from '../variables.js';

/** What a rule has of a Resolver resource. It stays good through updates of that resource. */
export interface ResolverHandle {
  running():
    | {
        /** An address, or null for none; or undefined, and then it calls back later. */
        addressOf(
          name: string,
          family: DnsFamily,
          onAddress: (address: string | null) => void,
        ): string | null | undefined;
      }
    | undefined;
}

interface Lookup {
  /** Undefined while it is under way. */
  address: string | null | undefined;
  /** The end of the inspect delay, which goes on once the lookup has ended. */
  readonly deadline: number;
}

export const resolveAction: Action = {
  names: ['do-resolve'],
  args: '(variable,resolver[,ipv4|ipv6]) EXPRESSION',
  summary: "Waits for a name's address, and stores it. If there is none, the variable is not set.",
  phases: ['content', 'request'],
  compile(words, site) {
    const [variable, name, preference = 'ipv6', ...more] = site.args;
    if (!name || more.length > 0 || !['ipv4', 'ipv6'].includes(preference))
      throw new Error('write do-resolve(variable,resolver[,ipv4|ipv6])');
    const family = preference === 'ipv4' ? 'prefer_ipv4' : 'prefer_ipv6';
    const write = writeVariable([variable]);
    const read = site.expression(words.take('the expression'));
    const lookups = new WeakMap<RuleContext, Lookup>();
    let handle: ResolverHandle | undefined;
    site.need({ kind: 'resolver', name, prepare: (item) => (handle = item as ResolverHandle) });

    const begin = (context: RuleContext): Lookup => {
      const lookup: Lookup = { address: null, deadline: context.state.deadline };
      const host = toText(read(context) ?? '');
      const resolver = handle?.running();
      if (!site.asHaproxy && Ip.parse(host) !== undefined) lookup.address = host;
      else if (resolver !== undefined)
        lookup.address = resolver.addressOf(host, family, (address) => {
          lookup.address = address;
          context.wake();
        });
      return lookup;
    };
    return (context) => {
      const lookup = lookups.get(context) ?? begin(context);
      if (lookup.address === undefined) {
        lookups.set(context, lookup);
        context.state.deadline = Infinity;
        return Outcome.Wait;
      }
      lookups.delete(context);
      context.state.deadline = lookup.deadline;
      const address = Ip.parse(lookup.address ?? '');
      if (address !== undefined) write(context, address);
      return Outcome.Next;
    };
  },
};
