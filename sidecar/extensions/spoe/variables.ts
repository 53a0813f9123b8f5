// Sets an engine's variables, within what its agent is trusted with.
import type { Spoe } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { RuleContext } from '../../rules/context.js';
import { unsetVariable, variablesOf, writeVariable } from '../../rules/variables.js';
import type { Assignment } from './spop/frames.js';

const NAME = /^[\w.]{1,255}$/;
/** An agent chooses its own names, so it creates none in a scope that has this many. */
const MAX_VARIABLES = 1024;

type Setter = (context: RuleContext, value: number) => void;

function checkName(field: FieldPath, name: string): string {
  if (NAME.test(name)) return name;
  throw new FieldError(field, `"${name}" can have only letters, digits, "_" and "."`);
}

export class AgentVariables {
  readonly setError: Setter;
  readonly setProcessTime: Setter;
  readonly setTotalTime: Setter;
  private readonly prefix: string;
  private readonly registered: ReadonlySet<string>;

  constructor(
    private readonly spec: Spoe,
    filterName: string,
  ) {
    const { variablePrefix = filterName.replaceAll('-', '_'), registeredVariables = [] } = spec;
    this.prefix = checkName(['variablePrefix'], variablePrefix);
    this.registered = new Set(
      registeredVariables.map((name, index) => checkName(['registeredVariables', index], name)),
    );
    this.setError = this.setter('errorVariable');
    this.setProcessTime = this.setter('processTimeVariable');
    this.setTotalTime = this.setter('totalTimeVariable');
  }

  assign(context: RuleContext, { scope, name, value }: Assignment): void {
    if (!NAME.test(name)) return;
    const full = `${scope}.${this.prefix}.${name}`;
    if (value === undefined) return unsetVariable(full)(context);
    const variables = variablesOf(full, context);
    if (variables === undefined) return;
    const mayCreate = scope !== 'proc' || this.spec.createVariables || this.registered.has(name);
    if (variables.has(full) || (mayCreate && variables.size < MAX_VARIABLES))
      writeVariable([full])(context, value);
  }

  private setter(key: 'errorVariable' | 'processTimeVariable' | 'totalTimeVariable'): Setter {
    const name = this.spec[key];
    if (name === undefined) return () => {};
    return writeVariable([`txn.${this.prefix}.${checkName([key], name)}`]);
  }
}
