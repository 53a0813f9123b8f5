// Each kind of resource that others name, with how it is compiled and where streams find it.
import { loadPart } from '../../base/load.js';
import type { Driver } from '../../net/driver.js';
import type * as Users from '../../rules/users.js';
import type { RingSettings, Shared } from '../../stream/listener.js';
import type { Ring } from '../../telemetry/logs/ring.js';
import { checkName } from '../compile/fields.js';
import { compileRing } from '../compile/log.js';
import { PatternSetRegistry } from './pattern-sets.js';
import { Registry, type User } from './registry.js';
import { Resolvers } from './resolvers.js';
import { SecretRegistry } from './secrets.js';
import { createTableRegistry } from './tables.js';

export interface AllRegistries {
  readonly patternSet: PatternSetRegistry;
  readonly userList: Registry<'userList', Users.UserList>;
  readonly secret: SecretRegistry;
  readonly resolver: Resolvers;
  readonly stickTable: ReturnType<typeof createTableRegistry>;
  readonly ring: Registry<'ring', RingSettings>;
}

/** Without a driver they only check. */
export function createRegistries(
  shared: Shared,
  users: () => Iterable<User>,
  driver: Driver | null = null,
  secretFolders: readonly string[] = [],
): AllRegistries {
  return {
    secret: new SecretRegistry(shared.secrets, users, driver, secretFolders),
    resolver: new Resolvers(users, driver),
    stickTable: createTableRegistry(shared, users, driver?.clock),
    patternSet: new PatternSetRegistry(shared.patternSets, users, driver?.clock),
    ring: new Registry('ring', shared.rings, compileRing, users, (next, old) => {
      const running = shared.outputs.get(`ring:${(next ?? old)?.name}`) as Ring | undefined;
      running?.configure(next);
    }),
    userList: new Registry(
      'userList',
      shared.userLists,
      ({ spec }) => {
        checkName(['name'], spec.name);
        return new (loadPart(() => import('../../rules/users.js')).UserList)(spec);
      },
      users,
    ),
  };
}
