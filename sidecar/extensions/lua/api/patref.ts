// `core.get_patref`: a map or a list of patterns that a script reads, edits and watches.
import { messageOf } from '../../../base/diagnostics.js';
import { toByteString } from '../../../net/latin1.js';
import type { PatternSet, SetChange } from '../../../rules/patterns/set.js';
import type { Args } from '../vm/args.js';
import { decode, handle, Results } from '../vm/values.js';
import type { LuaClass, Methods, Value } from '../vm/values.js';
import type { Script } from '../script.js';
import { setNamed } from './maps.js';
import { Subscription } from './subscription.js';

const CHANGES: readonly SetChange[] = ['add', 'del', 'set', 'clear', 'commit'];
const eventOf = (change: SetChange): string => `PAT_REF_${change.toUpperCase()}`;

class Patref {
  /** The version that it is preparing, which its reads and edits go to. */
  version: number | undefined;

  constructor(
    readonly script: Script,
    readonly name: string,
  ) {}

  get live(): PatternSet {
    return setNamed(this.script, this.name);
  }

  get set(): PatternSet {
    return this.live.open(this.version);
  }

  get isMap(): boolean {
    const usedAsMap = [...this.live.indexes.values()].some(({ lookup }) => lookup.values !== null);
    const [first] = this.live.entries;
    return usedAsMap || Boolean(first?.value);
  }

  giveUp(): void {
    if (this.version !== undefined && this.version !== this.live.version)
      this.live.clear(this.version);
    this.version = undefined;
  }
}

/** Such a method gives true, or nil and the reason. */
function reporting(work: (ref: Patref, args: Args) => void): Methods<Patref>[string] {
  return (ref, args) => {
    try {
      work(ref, args);
      return true;
    } catch (error) {
      return new Results([undefined, messageOf(error)]);
    }
  };
}

function watch({ script, live }: Patref, args: Args): Value {
  const subscription = new Subscription(script, 'PAT_REF', CHANGES.map(eventOf), args);
  const watcher = (change: SetChange): void => subscription.tell(eventOf(change));
  return subscription.open(() => live.watch(watcher));
}

const PATREF: LuaClass<Patref> = {
  name: 'Patref',
  methods: {
    get_name: ({ name }) => toByteString(name),
    is_map: ({ isMap }) => isMap,
    purge: reporting(({ live }) => live.clear()),
    prepare(ref) {
      ref.giveUp();
      ref.version = ref.live.prepare();
    },
    giveup: (ref) => ref.giveUp(),
    commit: reporting((ref) => {
      const { version } = ref;
      if (version === undefined) throw new Error('Nothing to do');
      ref.version = undefined;
      ref.live.commit(version);
    }),
    add: reporting(({ set }, args) => set.add(args.text(1), args.has(2) ? args.text(2) : '')),
    add_bulk: reporting(({ set }, args) => {
      for (const [key, value] of args.pairs(1)) {
        if (typeof key === 'string') set.add(key, String(value));
        else set.add(String(value), '');
      }
    }),
    del({ set }, args) {
      const entries = set.withKey(args.text(1));
      for (const entry of entries) set.remove(entry);
      return entries.length > 0;
    },
    set: reporting(({ set }, args) => {
      const entries = set.withKey(args.text(1));
      if (entries.length === 0 && !args.flag(3)) throw new Error('entry not found');
      if (entries.length === 0) set.add(args.text(1), args.text(2));
      for (const entry of entries) set.setValue(entry, args.text(2));
    }),
    event_sub: watch,
  },
  field({ set }, key) {
    const [entry] = set.withKey(key);
    return entry && (entry.value || true);
  },
  *entries({ set }) {
    for (const { key, value } of set.entries) yield [key, value || undefined];
  },
};

export function patrefOf(script: Script, args: Args): Value {
  const name = decode(args.text(1));
  setNamed(script, name);
  return handle(PATREF, new Patref(script, name));
}
