// The CLI's `show cache`.
import { sizeOf, storesOf } from '../../filters/cache/store.js';
import { endOf, type Commands } from './command.js';

export const cacheCommands: Commands = {
  'show cache': {
    usage: '',
    summary: 'the stores in use, and their entries without their queries',
    level: 'admin',
    *run(words, { engine }) {
      endOf(words);
      for (const [name, { entries, bytes, maxBytes }] of storesOf(engine.shared)) {
        yield `${name} (entries:${entries.size}, bytes:${bytes}, available:${Math.max(0, maxBytes - bytes)})`;
        for (const entry of [...entries]) {
          const expire = Math.floor((entry.bornAt + entry.lifetime - engine.clock.now) / 1000);
          yield `  ${entry.key.split('?', 1)[0]} status:${entry.status} vary:${entry.vary.join() || '-'} size:${sizeOf(entry)} expire:${expire}`;
        }
      }
    },
  },
};
