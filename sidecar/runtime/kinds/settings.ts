// Runs the Settings resource.
import type { Clock } from '../../base/clock.js';
import type { Settings } from '../../model/generated/types.js';
import {
  describeKey,
  FieldError,
  within,
  type Need,
  type ResourceOf,
} from '../../model/resource.js';
import type { RuleContext, Step } from '../../rules/context.js';
import { RuleState } from '../../rules/context.js';
import { jweLists } from '../../rules/converters/jwe-lists.js';
import {
  changeStatuses,
  USUAL_STATUSES,
  type CountedStatuses,
} from '../../rules/tables/statuses.js';
import type { Shared } from '../../stream/listener.js';
import type { TracingPlan } from '../../stream/tracing.js';
import { gateLimits } from '../compile/fields.js';
import { Language } from '../compile/rules.js';
import { compileTracingSettings } from '../compile/tracing.js';
import type { KindRunner } from '../store.js';
import { prepareNeeds, type Registries } from './registry.js';

export interface CompiledSettings {
  readonly setVariables: Step | null;
  readonly tracing: TracingPlan | null;
  readonly needs: readonly Need[];
}

function countedStatuses({ httpErrorCodes, httpFailureCodes }: Settings): CountedStatuses {
  const { errors, failures } = USUAL_STATUSES;
  return {
    errors: within(['httpErrorCodes'], () => changeStatuses(errors, httpErrorCodes)),
    failures: within(['httpFailureCodes'], () => changeStatuses(failures, httpFailureCodes)),
  };
}

export function compileSettings(resource: ResourceOf<'settings'>): CompiledSettings {
  if (resource.name !== 'global') throw new FieldError(['name'], 'must be "global"');
  countedStatuses(resource.spec);
  jweLists(resource.spec);
  const language = new Language(resource);
  const setVariables = resource.spec.variables ? language.compiler.processRules() : null;
  const tracing = compileTracingSettings(resource.spec.tracing, language);
  language.finish();
  return { setVariables, tracing, needs: language.needs };
}

/** All that an expression of the phase `process` can read. */
export function processContext(shared: Shared, clock: Clock): RuleContext {
  const context = {
    clock,
    listener: { shared },
    state: new RuleState(),
    response: null,
    attempt: null,
  };
  return context as unknown as RuleContext;
}

export class SettingsRunner implements KindRunner<'settings'> {
  constructor(
    private readonly shared: Shared,
    private readonly registries: Registries,
    private readonly clock: Clock,
    private readonly ownZone: string | undefined,
  ) {
    this.use({});
  }

  check(resource: ResourceOf<'settings'>): void {
    compileSettings(resource);
  }

  put(resource: ResourceOf<'settings'>): void {
    const { setVariables, tracing, needs } = compileSettings(resource);
    const [missing] = prepareNeeds(needs, this.registries);
    if (missing !== undefined)
      throw new FieldError(missing.field, `there is no ${describeKey(missing)}`);
    this.use(resource.spec, tracing);
    setVariables?.(processContext(this.shared, this.clock));
  }

  /** Variables keep their values. */
  remove(): void {
    this.use({});
  }

  private use(settings: Settings, tracing: TracingPlan | null = null): void {
    const { shared } = this;
    const zone = this.ownZone ?? settings.zone ?? '';
    shared.tracing = tracing;
    shared.splices = settings.noSplice !== true;
    shared.limits = gateLimits(settings);
    shared.countedStatuses = countedStatuses(settings);
    shared.tlsBudget.limits = gateLimits({
      maxConnections: settings.maxTlsConnections,
      maxConnectionRate: settings.maxTlsRate,
    });
    shared.jweLists = jweLists(settings);
    if (zone !== shared.zone) for (const cluster of shared.clusters.values()) cluster.rearrange();
    shared.zone = zone;
  }
}
