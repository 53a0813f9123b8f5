// Runs the PeerGroup resources.
import type { PeerGroup } from '../model/generated/types.js';
import { checkName } from './compile/fields.js';
import { Shelf, type User } from './library.js';

export class PeerGroups extends Shelf<'peerGroup', PeerGroup> {
  constructor(users: () => Iterable<User>) {
    super('peerGroup', new Map(), ({ spec }) => (checkName(['name'], spec.name), spec), users);
  }
}
