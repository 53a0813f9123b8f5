// Each kind of resource that others name, with how it is compiled and where streams find it.
import { loadPart } from '../../base/load.js';
import type { Driver } from '../../net/driver.js';
import type * as Users from '../../rules/users.js';
import type { RingSettings, Shared } from '../../stream/listener.js';
import type { Ring } from '../../telemetry/logs/ring.js';
import { checkName } from '../compile/fields.js';
import { compileRing } from '../compile/log.js';
import { Shelf, type User } from './library.js';
import { ModuleShelf } from './modules.js';
import { LuaScripts } from './lua-scripts.js';
import { PatternShelf } from './pattern-sets.js';
import { Resolvers } from './resolvers.js';
import { SecretShelf } from './secrets.js';
import { createTableShelf } from './tables.js';

export interface AllShelves {
  readonly patternSet: PatternShelf;
  readonly userList: Shelf<'userList', Users.UserList>;
  readonly module: ModuleShelf;
  readonly luaScript: LuaScripts;
  readonly secret: SecretShelf;
  readonly resolver: Resolvers;
  readonly stickTable: ReturnType<typeof createTableShelf>;
  readonly ring: Shelf<'ring', RingSettings>;
}

/** Without a driver they only check. */
export function createShelves(
  shared: Shared,
  users: () => Iterable<User>,
  driver: Driver | null = null,
  secretFolders: readonly string[] = [],
  moduleFolders: readonly string[] = [],
): AllShelves {
  return {
    secret: new SecretShelf(shared.secrets, users, driver, secretFolders),
    module: new ModuleShelf(users, driver, moduleFolders),
    luaScript: new LuaScripts(shared, users),
    resolver: new Resolvers(users, driver),
    stickTable: createTableShelf(shared, users, driver?.clock),
    patternSet: new PatternShelf(shared.patternSets, users, driver?.clock),
    ring: new Shelf('ring', shared.rings, compileRing, users, (next, old) => {
      const running = shared.outputs.get(`ring:${(next ?? old)?.name}`) as Ring | undefined;
      running?.configure(next);
    }),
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
