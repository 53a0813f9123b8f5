// Puts the translation of Envoy's resources in force, and takes back each resource whose translation the engine refuses.
import { isDeepStrictEqual } from 'node:util';
import {
  describeRejection,
  rejectionOf,
  type Rejection,
  type Resource,
  type ResourceOf,
} from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import { ADDED_KINDS } from '../../runtime/kinds/added.js';
import { nameOf } from '../config/site.js';
import type { Held, Unit, Translator } from '../config/translator.js';

/** For each resource that a response has brought, the copy that it has replaced, if there was one. */
export type Replaced = Map<Held, Held | undefined>;

export interface Outcome {
  /** The resources that have been taken back, and why. */
  readonly refused: Map<Held, string>;
  /** What the engine has refused, and no pushed resource can be blamed for. */
  readonly problems: string[];
  /** The engine or the last good copies have changed. */
  changed: boolean;
  /** A removal is still to come. */
  deferred: boolean;
}

function isAboutAddress({ field }: Rejection): boolean {
  return field[0] === 'binds' && field[2] === 'address';
}

function isAboutTls({ field }: Rejection): boolean {
  return field.includes('tls');
}

/** Whether the fault can lie in something that a listener or a cluster has named. */
function canCause({ kind, name }: Held, rejection: Rejection): boolean {
  if (kind === 'endpoints') return rejection.kind === 'server';
  if (kind === 'routes') return rejection.kind === 'listener' && rejection.field[0] !== 'binds';
  if (kind !== 'secret') return false;
  return rejection.kind === 'secret'
    ? rejection.name.startsWith(nameOf(name))
    : isAboutTls(rejection);
}

/** Throws what the engine would refuse an output for, as far as the output alone shows it. */
export function checkOutput(engine: Engine, output: Resource, lacksSecret: boolean): void {
  try {
    if (output.kind === 'listener') engine.listeners.check(output);
    else if (output.kind === 'cluster') engine.clusters.clusterRunner.check(output);
    else if (output.kind === 'server') engine.clusters.serverRunner.check(output);
    else if (output.kind === 'secret') engine.secrets.check(output);
    else if (output.kind in ADDED_KINDS) engine.store.check(output);
  } catch (error) {
    const rejection = rejectionOf(output, error);
    // TLS settings are not whole until their secrets have come.
    if (lacksSecret && isAboutTls(rejection)) return;
    throw new Error(describeRejection(rejection), { cause: error });
  }
}

export class EnvoyApplier {
  constructor(
    private readonly engine: Engine,
    private readonly translator: Translator,
  ) {}

  async apply(replaced: Replaced): Promise<Outcome> {
    const outcome: Outcome = { refused: new Map(), problems: [], changed: false, deferred: false };
    let tookBack: boolean;
    do {
      tookBack = this.takeBack(await this.probe(), replaced, outcome);
      if (!tookBack) tookBack = this.takeBack(await this.putInForce(outcome), replaced, outcome);
    } while (tookBack);
    const { listeners } = this.engine;
    const warms = ({ kind, name }: Resource): boolean =>
      kind === 'listener' && listeners.warming.has(name);
    if (this.translator.confirm(warms)) outcome.changed = true;
    return outcome;
  }

  /**
   * Tries new addresses before anything is changed. One listener of Envoy's is several of ours, which
   * must not be applied in part, and one that waits for its routes would be refused too late for a NACK.
   */
  private async probe(): Promise<Rejection[]> {
    const { engine, translator } = this;
    const moving = translator.takeUnprobed().filter((listener) => this.moves(listener));
    if (moving.length === 0) return [];
    const update = { source: 'control' as const, ...translator.outlook() };
    const rejections: Rejection[] = [];
    for (const listener of moving) {
      try {
        await engine.listeners.probe(listener, update);
      } catch (error) {
        rejections.push(rejectionOf(listener, error));
      }
    }
    return rejections.filter(isAboutAddress);
  }

  private moves({ name, spec }: ResourceOf<'listener'>): boolean {
    const addressesOf = ({ binds = [] }: typeof spec): string[] =>
      binds.map(({ address = '' }) => address).filter((address) => address !== 'internal');
    const inForce = this.engine.store.get('listener', name)?.spec ?? {};
    return !isDeepStrictEqual(addressesOf(spec), addressesOf(inForce));
  }

  private async putInForce(outcome: Outcome): Promise<Rejection[]> {
    const { engine, translator } = this;
    const { deferred, ...update } = translator.takeChanges((cluster) =>
      engine.listeners.names(cluster),
    );
    outcome.deferred = deferred;
    const changes = update.put.length + update.remove.length > 0;
    outcome.changed ||= changes;
    const rejections = changes
      ? await engine.apply({ source: 'control', fits: true, ...update })
      : [];
    // The engine goes on trying one that cannot be taken back, and once is enough to report it.
    const late = engine.listeners.lateRefusals().filter((one) => !translator.isRefused(one));
    return [...rejections, ...late];
  }

  /** Returns whether the translation has changed. */
  private takeBack(rejections: Rejection[], replaced: Replaced, outcome: Outcome): boolean {
    const culprits = new Map<Held, string>();
    for (const rejection of rejections) {
      const problem = describeRejection(rejection);
      for (const unit of this.translator.markRefused(rejection)) {
        const blamed = this.blame(unit, rejection, replaced);
        const fresh = blamed.filter((held) => !outcome.refused.has(held));
        if (fresh.length === 0 && !outcome.problems.includes(problem))
          outcome.problems.push(problem);
        for (const held of fresh) culprits.set(held, `${held.kind}[${held.name}]: ${problem}`);
      }
    }
    for (const [held, problem] of culprits) {
      outcome.refused.set(held, problem);
      outcome.changed = true;
      this.translator.revert(held, replaced.get(held));
    }
    return culprits.size > 0;
  }

  private blame({ root, inputs }: Unit, rejection: Rejection, replaced: Replaced): Held[] {
    const named = inputs.filter((held) => replaced.has(held) && canCause(held, rejection));
    if (named.length > 0) return named;
    return this.translator.isUntried(root) ? [root] : [];
  }
}
