// What Istio's names in an RBAC filter say about the AuthorizationPolicy that it was made from.

const RULE_NAME =
  /^(istio-ext-authz-.*?)?ns\[(.*)]-policy\[(.*)]-rule\[(\d+)](-deny-due-to-bad.*)?$/;

/** Shadow rules with this prefix are no trial: they choose the requests that a CUSTOM provider is asked about. */
export const CUSTOM_PREFIX = 'istio_ext_authz_';

/** The filter state in which Istio's proxy keeps the client's SPIFFE id. */
export const PEER_PRINCIPAL = 'io.istio.peer_principal';

/** Undefined for a name that is not Istio's. */
export function originOfRule(name: string): string | undefined {
  const parts = RULE_NAME.exec(name);
  if (parts === null) return undefined;
  const [, , namespace, policy, index, isBroken] = parts;
  const origin = `AuthorizationPolicy ${namespace}/${policy}, rule ${index}`;
  return isBroken ? `${origin}, whose provider is not usable` : origin;
}
