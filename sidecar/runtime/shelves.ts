// Each kind of resource that others name, with how it is compiled and where streams find it.
import type * as Patterns from '../rules/patterns/set.js';
import type * as Users from '../rules/users.js';
import type { Shared } from '../stream/listener.js';
import { checkName, required } from './compile/fields.js';
import { loadPart } from './compile/rules.js';
import { Shelf, type User } from './library.js';

export interface AllShelves {
  readonly patternSet: Shelf<'patternSet', Patterns.PatternSet>;
  readonly userList: Shelf<'userList', Users.UserList>;
}

export function createShelves(shared: Shared, users: () => Iterable<User>): AllShelves {
  return {
    patternSet: new Shelf(
      'patternSet',
      shared.patternSets,
      ({ spec }) => {
        required(['name'], spec.name);
        return loadPart<typeof Patterns>('rules/patterns/set.js').PatternSet.from(spec);
      },
      users,
    ),
    userList: new Shelf(
      'userList',
      shared.userLists,
      ({ spec }) => {
        checkName(['name'], spec.name);
        return new (loadPart<typeof Users>('rules/users.js').UserList)(spec);
      },
      users,
    ),
  };
}
