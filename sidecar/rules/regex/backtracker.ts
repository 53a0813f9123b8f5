// A matcher for look-around, back-references and atomic groups. It gives up after a number of steps.
import { lowerAscii } from '../sample.js';
import { Parser, type Node } from './parse.js';

const MAX_STEPS = 1_000_000;
const MAX_INSTRUCTIONS = 20_000;

type Instruction =
  | Extract<Node, { kind: 'byte' | 'place' | 'reference' }>
  /** Goes on at `first`, and at `second` if that fails. */
  | { readonly kind: 'fork'; first: number; second: number }
  | { readonly kind: 'jump'; to: number }
  | { readonly kind: 'save'; readonly slot: number }
  /** Leaves a loop whose turn took no byte. */
  | { readonly kind: 'progress'; readonly slot: number; exit: number }
  | { readonly kind: 'back'; readonly bytes: number }
  /** The instructions up to `after` run by themselves, and are not returned to. */
  | { readonly kind: 'inner'; readonly use: 'atomic' | boolean; after: number }
  | { readonly kind: 'done' };

function widthOf(node: Node): number {
  switch (node.kind) {
    case 'byte':
      return 1;
    case 'sequence':
      return node.items.reduce((sum, item) => sum + widthOf(item), 0);
    case 'choice': {
      const widths = new Set(node.items.map(widthOf));
      return widths.size === 1 ? [...widths][0] : NaN;
    }
    case 'group':
    case 'atomic':
      return widthOf(node.body);
    case 'repeat':
      return node.least === node.most ? node.least * widthOf(node.body) : NaN;
    default:
      return node.kind === 'reference' ? NaN : 0;
  }
}

class Program {
  readonly code: Instruction[] = [];
  private size = 0;

  /** The first slots hold where each group starts and ends. */
  constructor(public slots: number) {}

  emit<T extends Instruction>(instruction: T): T {
    this.code.push(instruction);
    return instruction;
  }

  add(node: Node): void {
    if (++this.size > MAX_INSTRUCTIONS) throw new Error('it repeats too much');
    switch (node.kind) {
      case 'sequence':
        return node.items.forEach((item) => this.add(item));
      case 'choice':
        return this.addChoice(node.items, (item) => this.add(item));
      case 'group':
        this.emit({ kind: 'save', slot: node.number * 2 });
        this.add(node.body);
        return void this.emit({ kind: 'save', slot: node.number * 2 + 1 });
      case 'restart':
        return void this.emit({ kind: 'save', slot: 0 });
      case 'repeat':
        return this.addRepeat(node);
      case 'atomic':
      case 'look':
        return this.addInner(node);
      default:
        this.emit(node);
    }
  }

  private addChoice(items: readonly Node[], add: (item: Node) => void): void {
    const jumps = items.slice(0, -1).map((item) => {
      const fork = this.emit({ kind: 'fork', first: this.code.length + 1, second: 0 });
      add(item);
      const jump = this.emit({ kind: 'jump', to: 0 });
      fork.second = this.code.length;
      return jump;
    });
    add(items[items.length - 1]);
    for (const jump of jumps) jump.to = this.code.length;
  }

  private addRepeat({ least, most, greed, body }: Extract<Node, { kind: 'repeat' }>): void {
    for (let count = 0; count < least; count++) this.add(body);
    const starts: number[] = [];
    for (let count = least; count < (most === Infinity ? least + 1 : most); count++) {
      starts.push(this.code.length);
      this.emit({ kind: 'fork', first: 0, second: 0 });
      if (most === Infinity) this.addLoop(body);
      else this.add(body);
    }
    for (const start of starts) {
      const ways = [start + 1, this.code.length];
      const [first, second] = greed === 'greedy' ? ways : ways.reverse();
      this.code[start] = { kind: 'fork', first, second };
    }
  }

  private addLoop(body: Node): void {
    const fork = this.code.length - 1;
    if (body.kind === 'byte') {
      this.add(body);
    } else {
      const slot = this.slots++;
      this.emit({ kind: 'save', slot });
      this.add(body);
      this.emit({ kind: 'progress', slot, exit: this.code.length + 2 });
    }
    this.emit({ kind: 'jump', to: fork });
  }

  private addInner(node: Extract<Node, { kind: 'atomic' | 'look' }>): void {
    const use = node.kind === 'look' ? node.wanted : 'atomic';
    const inner = this.emit({ kind: 'inner', use, after: 0 });
    const { body } = node;
    if (node.kind === 'look' && node.behind && body.kind === 'choice') {
      this.addChoice(body.items, (item) => {
        const bytes = widthOf(item);
        if (Number.isNaN(bytes)) throw new Error('a look-behind must have a fixed length');
        this.emit({ kind: 'back', bytes });
        this.add(item);
      });
    } else {
      this.add(body);
    }
    this.emit({ kind: 'done' });
    inner.after = this.code.length;
  }
}

const FAILED = -1;

/** The matching of one text. */
class Search {
  readonly saved: number[];
  private steps = 0;

  constructor(
    private readonly program: Program,
    private readonly text: string,
  ) {
    this.saved = new Array<number>(program.slots).fill(-1);
  }

  /** Returns where the match ends. If it fails, the slots are as they were. */
  run(start: number, from: number): number {
    const { text, saved, program } = this;
    // Pairs: an instruction and a position to go back to, or a slot's complement and its former value.
    const trail = [start, from];
    while (trail.length > 0) {
      let at = trail.pop() as number;
      let next = trail.pop() as number;
      if (next < 0) saved[~next] = at;
      while (next >= 0 && at >= 0) {
        // To say "no match" here would let a crafted text past a rule that denies.
        if (++this.steps > MAX_STEPS)
          throw new Error(`a regular expression took more than ${MAX_STEPS} steps`);
        const step = program.code[next++];
        switch (step.kind) {
          case 'byte':
            at = step.accepts[text.charCodeAt(at)] === 1 ? at + 1 : FAILED;
            break;
          case 'place':
            if (!step.holds(text, at)) at = FAILED;
            break;
          case 'reference':
            at = this.afterCopy(step.number, step.ignoreCase, at);
            break;
          case 'fork':
            trail.push(step.second, at);
            next = step.first;
            break;
          case 'jump':
            next = step.to;
            break;
          case 'save':
            trail.push(~step.slot, saved[step.slot]);
            saved[step.slot] = at;
            break;
          case 'progress':
            if (saved[step.slot] === at) next = step.exit;
            break;
          case 'back':
            at -= step.bytes;
            break;
          case 'inner':
            at = this.afterInner(step.use, next, at, trail);
            next = step.after;
            break;
          case 'done':
            return at;
        }
      }
    }
    return FAILED;
  }

  group(number: number): string | undefined {
    const end = this.saved[number * 2 + 1];
    return end < 0 ? undefined : this.text.slice(this.saved[number * 2], end);
  }

  private afterCopy(number: number, ignoreCase: boolean, at: number): number {
    const wanted = this.group(number);
    if (wanted === undefined) return FAILED;
    this.steps += wanted.length;
    const found = this.text.slice(at, at + wanted.length);
    const same = ignoreCase ? lowerAscii(found) === lowerAscii(wanted) : found === wanted;
    return same ? at + wanted.length : FAILED;
  }

  private afterInner(use: 'atomic' | boolean, start: number, at: number, trail: number[]): number {
    this.steps += this.saved.length;
    this.saved.forEach((value, slot) => trail.push(~slot, value));
    const end = this.run(start, at);
    if (use === 'atomic') return end;
    return (end !== FAILED) === use ? at : FAILED;
  }
}

export interface Match {
  readonly start: number;
  readonly end: number;
  group(number: number): string | undefined;
}

export class Backtracker {
  private readonly program: Program;
  private readonly groups: number;

  constructor(pattern: string, ignoreCase: boolean) {
    const parser = new Parser(pattern, ignoreCase ? 'i' : '');
    const body = parser.parse();
    this.groups = parser.groups;
    this.program = new Program((parser.groups + 1) * 2);
    this.program.add({ kind: 'group', number: 0, body });
    this.program.emit({ kind: 'done' });
  }

  /** Each is good until the next is asked for. All of them share one allowance of steps. */
  *matches(text: string): Generator<Match> {
    const search = new Search(this.program, text);
    const group = (number: number): string | undefined =>
      number > this.groups ? undefined : search.group(number);
    for (let from = 0; from <= text.length; from++) {
      const end = search.run(0, from);
      if (end === FAILED) continue;
      yield { start: search.saved[0], end, group };
      search.saved.fill(-1);
      from = Math.max(from, end - 1);
    }
  }
}
