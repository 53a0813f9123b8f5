// Joins health checks to an engine.
import type { ResourceOf } from '../model/resource.js';
import type { Engine } from './engine.js';

export class Checks {
  constructor(
    readonly engine: Engine,
    readonly commandFolders: readonly string[],
  ) {}

  admit(_: ResourceOf<'cluster' | 'server'>): void {}
}
