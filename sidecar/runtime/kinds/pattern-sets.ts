// Runs the PatternSet resources. A new version is filled and indexed in slices, while the old one serves.
import type { Clock } from '../../base/clock.js';
import { loadPart } from '../../base/load.js';
import { atOnce, Slices, type Steps } from '../../base/slices.js';
import type { ResourceOf } from '../../model/resource.js';
import type * as Patterns from '../../rules/patterns/set.js';
import { required } from '../compile/fields.js';
import { Registry, type User } from './registry.js';

function compile({ spec }: ResourceOf<'patternSet'>): Steps<Patterns.PatternSet> {
  required(['name'], spec.name);
  return loadPart(() => import('../../rules/patterns/set.js')).PatternSet.build(spec);
}

export class PatternSetRegistry extends Registry<'patternSet', Patterns.PatternSet> {
  /** Without a clock it works at once. */
  constructor(
    items: Map<string, Patterns.PatternSet>,
    users: () => Iterable<User>,
    private readonly clock: Clock | undefined,
  ) {
    super('patternSet', items, (resource) => atOnce(compile(resource)), users);
  }

  override put(resource: ResourceOf<'patternSet'>): void | Promise<void> {
    const steps = this.replace(resource);
    return this.clock === undefined ? atOnce(steps) : new Slices(this.clock).run(steps);
  }

  private *replace(resource: ResourceOf<'patternSet'>): Steps {
    const set = yield* compile(resource);
    try {
      for (const [, need] of this.uses(resource.name)) yield* need.prepareUnused?.(set) ?? [];
    } catch {
      // `accept` meets the same fault, and says whose it is.
    }
    this.accept(resource.name, set);
  }
}
