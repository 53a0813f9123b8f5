// Loads the rule language for the first resource that uses it.
import { loadPart } from '../../base/load.js';
import type { Need } from '../../model/resource.js';
import type * as Rules from '../../rules/compile.js';
import type { RuleSets } from '../../rules/context.js';
import { routesReadBody } from '../../rules/routed-body.js';

const RULE_FIELDS = [
  'acls',
  'tcpRequestConnection',
  'tcpRequestSession',
  'tcpRequestContent',
  'tcpResponseContent',
  'httpRequest',
  'httpResponse',
  'httpAfterResponse',
  'errorPages',
  'forwardedFor',
  'originalTo',
  'forwarded',
  'captures',
  'uniqueId',
  'useServer',
  'oddHeaderNames',
] as const;

/** The rule language, for one resource. */
export class Language {
  readonly needs: Need[] = [];
  private loaded: Rules.RuleCompiler | null = null;

  constructor(readonly source: Rules.RuleSource) {}

  get compiler(): Rules.RuleCompiler {
    return (this.loaded ??= new (loadPart(() => import('../../rules/compile.js')).RuleCompiler)(
      this.source,
      this.needs,
    ));
  }

  /** Null if the resource has no rules. */
  ruleSets(): RuleSets | null {
    const { spec } = this.source;
    const hasRules = RULE_FIELDS.some((key) => spec[key] !== undefined) || routesReadBody(spec);
    return hasRules ? this.compiler.ruleSets() : null;
  }

  /** Throws the faults of all that has been compiled. */
  finish(): void {
    this.loaded?.finish();
  }
}
