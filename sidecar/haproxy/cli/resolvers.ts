// The CLI's `show resolvers`, and `set server ... fqdn`.
import type * as spec from '../../model/generated/types.js';
import { parseAddress } from '../../net/address.js';
import type { Words } from '../../rules/keyword.js';
import { fullName } from '../../runtime/edits.js';
import type { Server } from '../../upstream/server.js';
import { textOf } from '../config/lines.js';
import { endOf, type Commands } from './command.js';

/** All of HAProxy's, since parsers go by their order. Those that are not kept here stay at 0. */
const COUNTERS = `sent snd_error valid update cname cname_error any_err nx timeout refused other
  invalid too_big truncated outdated`.split(/\s+/);

export function takeHostName(words: Words, server: Server): { fields: spec.Server; reply: string } {
  const name = textOf(words.take('the name'));
  const { dns, address: old } = server.settings;
  if (dns === null || dns.follow === 'none')
    throw new Error('set server <b>/<s> fqdn failed because no resolution is configured.');
  const address = `${name}:${old.port}`;
  if (parseAddress(address).family !== 'name') throw new Error(`"${name}" is not a host name.`);
  const change =
    name === old.host
      ? 'no need to change the FQDN'
      : `${fullName(server)} changed its FQDN from ${old.host} to ${name}`;
  return { fields: { address }, reply: `${change} by 'stats socket command'` };
}

export const resolverCommands: Commands = {
  'show resolvers': {
    usage: '[NAME]',
    summary: 'the counters of each nameserver',
    level: 'user',
    *run(words, { engine }) {
      const { running } = engine.resolvers;
      const wanted = words.rest().length === 0 ? null : textOf(words.take('the name'));
      endOf(words);
      if (wanted !== null && !running.has(wanted))
        throw new Error("Can't find that resolvers section");
      for (const [name, { nameservers }] of running) {
        if (wanted !== null && name !== wanted) continue;
        yield `Resolvers section ${name || '(system)'}`;
        for (const { settings, counters } of nameservers) {
          yield ` nameserver ${settings.name}:`;
          const counts: Record<string, number | undefined> = counters;
          for (const title of COUNTERS) yield `  ${`${title}:`.padEnd(13)}${counts[title] ?? 0}`;
        }
      }
    },
  },
};
