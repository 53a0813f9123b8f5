// Compiles a cluster's `stick` lines.
import { lookUp } from '../../base/suggest.js';
import { DATA } from '../../tables/data-types.js';
import type { TableSettings } from '../../tables/settings.js';
import type { Condition, Phase } from '../context.js';
import type { ActionSite, Read, Words } from '../keyword.js';
import { TableReference, takeTableName } from './reference.js';

type Deed = 'match' | 'store-request' | 'store-response';

export interface StickRule {
  readonly deeds: readonly Deed[];
  readonly read: Read;
  readonly table: TableReference;
  readonly condition: Condition | null;
}

const VERBS: Record<string, readonly Deed[]> = {
  on: ['match', 'store-request'],
  match: ['match'],
  'store-request': ['store-request'],
  'store-response': ['store-response'],
};

function checkHoldsServers({ stored }: TableSettings): void {
  if (!stored.some(({ type }) => type === DATA.server_key || type === DATA.server_id))
    throw new Error('it must store server_key to keep clients on servers');
}

export function compileStick(
  words: Words,
  siteIn: (phase?: Phase) => ActionSite,
  conditionOf: (words: readonly string[], phase: Phase) => Condition,
): StickRule {
  const deeds = lookUp(VERBS, words.take('the kind of rule'), 'kind of stick rule');
  const site = siteIn(deeds.includes('store-response') ? 'response' : undefined);
  const read = site.expression(words.take('the expression'));
  const table = new TableReference(takeTableName(words), site, checkHoldsServers);
  const condition = words.rest().length === 0 ? null : conditionOf(words.rest(), site.phase);
  return { deeds, read, table, condition };
}
