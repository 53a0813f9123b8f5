// Spares most readers of a secret a new translation. Every cluster of a mesh names the workload's secrets,
// and translating a thousand of them would hold requests up for about a second at each renewal.
import { nameOf } from './site.js';
import type { Held, Key, Unit } from './translator.js';

const MATERIAL = ['inline_bytes', 'inline_string'];

/** All of a secret but its certificates and keys, which no cluster's own settings depend on. */
function shapeOf({ message }: Held): string {
  return JSON.stringify(message, (key, value) => (MATERIAL.includes(key) ? '' : value));
}

export interface Readers {
  /** To be translated again. */
  readonly due: Unit[];
  /** Their translations differ only in the secret itself. The first is among those that are due. */
  readonly renewed: Unit[];
}

export function sortReaders(
  readers: readonly Unit[],
  old: Held | undefined,
  next: Held,
  awaits: (key: Key) => boolean,
): Readers {
  const isRenewal = old !== undefined && shapeOf(old) === shapeOf(next);
  const clusters = readers.filter(({ root }) => root.kind === 'cluster');
  const renewed = clusters.filter(({ waits, lacksSecret }) => isRenewal && !waits && !lacksSecret);
  // These are translated when the rest of what they wait for comes.
  const waiting = clusters.filter(({ waits, wants }) => waits && [...wants.keys()].some(awaits));
  // One of each sort still shows a fault in the secret while it can be refused.
  const spared = new Set([...renewed.slice(1), ...waiting.slice(1)]);
  return { due: readers.filter((unit) => !spared.has(unit)), renewed };
}

/** Gives a unit the secret that another has just been translated with. */
export function renewIn(unit: Unit, secret: Held, translated: Unit): void {
  const { kind, name } = secret;
  unit.inputs = unit.inputs.map((one) => (one.kind === kind && one.name === name ? secret : one));
  const id = `${kind} ${nameOf(name)}`;
  const output = translated.draft.get(id);
  if (output !== undefined) unit.draft.set(id, output);
}
