// Finds out whether the configuration names a server or a cluster, which then may not be deleted at runtime.
import { toByteString } from '../net/latin1.js';
import { splitWords } from '../rules/syntax.js';
import type { Server } from '../upstream/server.js';
import type { Engine } from './engine.js';

const SERVER_FETCH = /(?<![\w.])srv_\w+\([\\"']*([^\\"'),]+)/g;
const CLUSTER_FETCH = /(?<![\w.])(?:be_\w+|nbsrv|queue|avg_queue|connslots)\([\\"']*([^\\"'),]+)/g;

function* stringsIn(value: unknown): Generator<string> {
  if (typeof value === 'string') yield value;
  else if (typeof value === 'object' && value !== null)
    for (const item of Object.values(value)) yield* stringsIn(item);
}

/** The first argument of each such fetch in any rule or format, with the name of the resource that has it. */
function* argumentsOf(engine: Engine, fetch: RegExp): Generator<[owner: string, argument: string]> {
  for (const { resource } of engine.store.all()) {
    if (resource.kind !== 'listener' && resource.kind !== 'cluster') continue;
    for (const text of stringsIn(resource.spec))
      for (const [, argument] of text.matchAll(fetch)) yield [resource.name, argument];
  }
}

export function isServerNamed(engine: Engine, { cluster, name }: Server): boolean {
  const choices = engine.store.get('cluster', cluster.name)?.spec.useServer ?? [];
  if (choices.some((line) => splitWords(toByteString(line))[0] === toByteString(name))) return true;
  return [...argumentsOf(engine, SERVER_FETCH)].some(
    ([owner, argument]) =>
      argument === `${cluster.name}/${name}` || (owner === cluster.name && argument === name),
  );
}

export function isClusterNamed(engine: Engine, name: string): boolean {
  return (
    engine.listeners.names(name) ||
    [...argumentsOf(engine, CLUSTER_FETCH)].some(
      ([owner, argument]) => argument === name && owner !== name,
    )
  );
}
