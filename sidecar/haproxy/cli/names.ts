// Reads the names of clusters and servers, each of which may also be given as "#id".
import { splitServerName, type ResourceOf } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { findCluster, findServer } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { textOf } from '../config/lines.js';

/** 0 is the id of all that have none, so it names nothing. */
function idOf(name: string): number | null {
  return /^#[1-9]\d*$/.test(name) ? Number(name.slice(1)) : null;
}

export function clusterNamed(engine: Engine, name: string): Cluster {
  const id = idOf(name);
  const all = id === null ? [] : [...engine.clusters.running.values()];
  return findCluster(engine, all.find(({ settings }) => settings.id === id)?.name ?? name);
}

export function takeCluster(words: Words, engine: Engine): Cluster {
  return clusterNamed(engine, textOf(words.take("the backend's name")));
}

export function takeListener(words: Words, { listeners, store }: Engine): ResourceOf<'listener'> {
  if (words.rest().length === 0) throw new Error('A frontend name is expected.');
  const name = textOf(words.take("the frontend's name"));
  const id = idOf(name);
  const byId = [...listeners.serving.values()].find(({ listener }) => listener.settings.id === id);
  const resource = store.get('listener', byId?.listener.name ?? name);
  if (resource === undefined) throw new Error('No such frontend.');
  return resource;
}

/** For a server that need not exist. */
export function takeServerName(words: Words, engine: Engine): string {
  const [owner, own] = splitServerName(textOf(words.rest()[0] ?? ''));
  if (owner === '' || own === '') throw new Error("Require 'backend/server'.");
  words.take('the name');
  const { name, servers } = clusterNamed(engine, owner);
  const id = idOf(own);
  const all = id === null ? [] : [...servers.values()];
  return `${name}/${all.find((server) => server.id === id)?.name ?? own}`;
}

export function takeLiveServer(words: Words, engine: Engine): Server {
  return findServer(engine, takeServerName(words, engine));
}

/** A test for a listener or cluster, from a name, an id, or -1 for all. */
export function proxyFilter(
  engine: Engine,
  word: string,
): (proxy: { name: string; settings: { id: number } }) => boolean {
  const wanted = textOf(word);
  if (engine.clusters.running.has(wanted) || engine.listeners.serving.has(wanted))
    return ({ name }) => name === wanted;
  if (wanted === '-1') return () => true;
  if (!/^\d+$/.test(wanted)) throw new Error('No such proxy.');
  return ({ settings }) => settings.id === Number(wanted);
}
