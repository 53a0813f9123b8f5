// CLI commands that add, publish and delete clusters.
import type { Mode } from '../../model/generated/types.js';
import { describeKey, type ResourceOf } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { edit, overlay } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { isClusterNamed } from '../../runtime/references.js';
import { needsOf } from '../../runtime/validate.js';
import type { Cluster } from '../../upstream/cluster.js';
import { textOf } from '../config/lines.js';
import { takeOptions } from '../config/values.js';
import { endOf, message, plain, type CliSession, type Command, type Commands } from './command.js';
import { takeCluster } from './names.js';

/** With no defaults named, it has those of a pushed cluster. */
function takeNewCluster(words: Words, { engine, host }: CliSession): ResourceOf<'cluster'> {
  const name = textOf(words.take("the backend's name"));
  const given: { from?: string; mode?: Mode } = {};
  takeOptions(words, {
    from: () => (given.from = textOf(words.take('the name of the defaults'))),
    mode: () => {
      given.mode = (['http', 'tcp'] as const).find((one) => words.accept(one));
      if (given.mode === undefined) throw new Error('Unknown proxy mode.');
    },
    guid: () => words.take('the identifier'),
  });
  if (given.from === undefined && host.haproxy() !== null)
    throw new Error('Usage: add backend <name> from <defproxy>.');
  if (engine.clusters.running.has(name) || engine.listeners.serving.has(name))
    throw new Error(
      `Error during backend creation : name is already used by other proxy '${engine.clusters.running.has(name) ? 'backend' : 'frontend'} ${name}'.`,
    );
  if (given.from === undefined) return { kind: 'cluster', name, spec: { name } };
  const resource = host.haproxy()?.newCluster(name, given.from, given.mode);
  if (resource?.kind !== 'cluster') throw new Error(`Cannot find default proxy '${given.from}'.`);
  const missing = needsOf(resource).find((need) => !engine.store.get(need.kind, need.name));
  if (missing !== undefined)
    throw new Error(`These defaults use ${describeKey(missing)}, which is not loaded.`);
  return resource;
}

function nextId({ clusters, listeners }: Engine): number {
  const proxies = [
    ...clusters.running.values(),
    ...[...listeners.serving.values()].map(({ listener }) => listener),
  ];
  return proxies.reduce((highest, { settings }) => Math.max(highest, settings.id), 0) + 1;
}

function publisher(state: 'published' | 'unpublished', summary: string): Command {
  return {
    usage: 'BACKEND',
    summary,
    level: 'admin',
    async run(words, { engine }) {
      await edit(engine, () => {
        const { name, settings } = takeCluster(words, engine);
        endOf(words);
        if (settings.state === 'disabled') throw new Error('No effect on a disabled backend.');
        return {
          put: [overlay(engine.store.get('cluster', name) as ResourceOf<'cluster'>, { state })],
        };
      });
      return message(`Backend ${state}.`);
    },
  };
}

export function checkClusterUnnamed(engine: Engine, { name }: Cluster): void {
  if (engine.store.get('listener', name)?.spec.defaultCluster === name)
    throw new Error('Cannot delete a listen section.');
  if (isClusterNamed(engine, name))
    throw new Error(
      'This proxy cannot be removed at runtime due to other configuration elements pointing to it.',
    );
}

/** Throws if it is not yet unpublished and empty. */
export function isClusterBusy({ settings, servers, counters }: Cluster): boolean {
  if (settings.state === 'published')
    throw new Error('Backend must be unpublished prior to its deletion.');
  if (servers.size > 0) throw new Error('Only a backend without server can be deleted.');
  return (counters?.activeStreams ?? 0) > 0;
}

export const backendCommands: Commands = {
  'show backend': plain('user', 'the names of the backends', ({ engine }) => [
    '# name',
    ...engine.clusters.running.keys(),
  ]),
  'add backend': {
    usage: 'NAME [from DEFAULTS] [mode http|tcp]',
    summary: 'adds an empty backend, unpublished',
    level: 'admin',
    async run(words, session) {
      const { engine } = session;
      await edit(engine, () => ({
        put: [
          overlay(takeNewCluster(words, session), { id: nextId(engine), state: 'unpublished' }),
        ],
      }));
      return message('New backend registered.');
    },
  },
  'publish backend': publisher('published', 'lets routes choose a backend'),
  'unpublish backend': publisher('unpublished', 'makes routes pass a backend over'),
  'del backend': {
    usage: 'BACKEND',
    summary: 'deletes a backend that is unpublished, empty and idle',
    level: 'admin',
    async run(words, { engine }) {
      await edit(engine, () => {
        const cluster = takeCluster(words, engine);
        endOf(words);
        checkClusterUnnamed(engine, cluster);
        if (isClusterBusy(cluster)) throw new Error('Backend still has attached streams on it.');
        return { remove: [{ kind: 'cluster', name: cluster.name }] };
      });
      return message('Backend deleted.');
    },
  },
};
