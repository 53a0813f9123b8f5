// What `event_sub` gives: it calls a script's function for each event, one at a time.
import type { Args } from '../vm/args.js';
import { handle, type LuaClass, type Ref, type Value } from '../vm/values.js';
import type { Script } from '../script.js';

/** While so many wait for the script, further ones are dropped. */
const MAX_PENDING = 1000;

export class Subscription {
  private readonly types: readonly string[];
  private readonly callback: Ref;
  private readonly pending: (() => Value[])[] = [];
  private busy = false;
  private closed = false;
  private stopWatching: (() => void) | null = null;

  /** `args` has the types that are wanted, and the function. A family's name stands for all of its types. */
  constructor(
    private readonly script: Script,
    family: string,
    known: readonly string[],
    args: Args,
  ) {
    const wanted = args.list(1);
    const unknown = wanted.find((type) => type !== family && !known.includes(type));
    if (unknown !== undefined)
      throw new Error(`"${unknown}" is not an event here; there is ${known.join(', ')}`);
    this.types = wanted.includes(family) ? known : wanted;
    this.callback = args.callback(2);
  }

  /** `watch` is called once the script runs, and returns how to stop watching. */
  open(watch: () => () => void): Value {
    this.script.whenRunning(() => {
      if (this.closed) return;
      this.script.admit(this);
      this.stopWatching = watch();
    });
    return handle(SUBSCRIPTION, this);
  }

  close(): void {
    this.closed = true;
    this.pending.length = 0;
    if (this.script.open.delete(this)) this.stopWatching?.();
  }

  /** `describe` is called when the event's turn comes. */
  tell(type: string, describe?: () => Value): void {
    const { script, pending } = this;
    if (!this.types.includes(type)) return;
    if (pending.length >= MAX_PENDING)
      return script.report(`script "${script.name}" is too slow for its events; one is dropped`);
    const when = Math.floor((script.clock.epoch + script.clock.now) / 1000);
    // As in HAProxy, an event with no data has no argument for it.
    pending.push(() => [type, ...(describe ? [describe()] : []), handle(SUBSCRIPTION, this), when]);
    if (!this.busy) this.next();
  }

  private next(): void {
    const argsOf = this.pending.shift();
    this.busy = argsOf !== undefined;
    if (argsOf !== undefined) this.script.runTask(this.callback, argsOf(), () => this.next());
  }
}

const SUBSCRIPTION: LuaClass<Subscription> = {
  name: 'EventSub',
  methods: { unsub: (subscription) => subscription.close() },
};
