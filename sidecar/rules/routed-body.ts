// Tells, without loading the rule language, that a listener's routes need the body that came with a head.
import type { Listener } from '../model/generated/types.js';

export function routesReadBody({ haproxyRules, routes = [] }: Listener): boolean {
  return (
    haproxyRules === true && routes.some(({ match }) => match?.condition?.includes('req.body'))
  );
}
