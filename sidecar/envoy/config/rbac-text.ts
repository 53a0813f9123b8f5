// Envoy's RBAC policies, as rules. A condition has no brackets, so each nested set of terms gets a variable.
import type { Part } from './part.js';
import { rangeOf } from './site.js';
import { headerTerms, line, negate, REMOTE_VARIABLE, textMatchOf, textTerm } from './terms.js';

const SERVER_NAME = 'txn.server_name';
const STARTS_TLS = '{ req.payload(0,1) -m bin 16 }';
const HAS_HELLO = '{ req.ssl_hello_type 1 }';

class Policies {
  readonly rules: string[] = [];

  constructor(
    private readonly prefix: string,
    private readonly http: boolean,
  ) {}

  /** One term that holds when that condition does. */
  term(terms: readonly string[], joiner: ' ' | ' or '): string {
    if (terms.length < 2) return terms[0] ?? (joiner === ' ' ? 'TRUE' : 'FALSE');
    const variable = `txn.${this.prefix}_${this.rules.length}`;
    this.rules.push(`set-var(${variable}) bool(1) if ${terms.join(joiner)}`);
    return `{ var(${variable}) -m found }`;
  }

  any(parts: readonly Part[]): string {
    return this.term(
      parts.map((part) => this.one(part)),
      ' or ',
    );
  }

  /** A permission or a principal. */
  private one(part: Part): string {
    const sets = { and_rules: ' ', and_ids: ' ', or_rules: ' or ', or_ids: ' or ' } as const;
    const set = part.which(...(Object.keys(sets) as (keyof typeof sets)[]));
    if (set !== undefined)
      return this.term(
        part
          .need(set)
          .parts(set.endsWith('ids') ? 'ids' : 'rules')
          .map((one) => this.one(one)),
        sets[set],
      );
    const not = part.which('not_rule', 'not_id');
    if (not !== undefined) return negate(this.one(part.need(not)));
    const addresses = {
      destination_ip: 'dst',
      source_ip: 'src',
      direct_remote_ip: 'fc_src',
      remote_ip: this.http ? `var(${REMOTE_VARIABLE})` : 'src',
    };
    const address = part.which(...(Object.keys(addresses) as (keyof typeof addresses)[]));
    if (address !== undefined)
      return line('{', addresses[address], '-m', 'ip', rangeOf(part.need(address)), '}');
    if (part.flag('any')) return 'TRUE';
    if (part.has('destination_port')) return `{ dst_port ${part.number('destination_port')} }`;
    const ports = part.part('destination_port_range');
    if (ports !== undefined)
      return `{ dst_port ${ports.number('start') ?? 0}:${(ports.number('end') ?? 0) - 1} }`;
    if (part.has('requested_server_name'))
      return textTerm(`var(${SERVER_NAME},"")`, textMatchOf(part.need('requested_server_name')));
    if (this.http && part.has('header')) return this.term(headerTerms(part.need('header')), ' ');
    if (this.http && part.has('url_path'))
      return textTerm('path', textMatchOf(part.need('url_path').need('path')));
    const name = (part.part('authenticated') ?? part.unsupported()).part('principal_name');
    if (name === undefined) return '{ ssl_fc }';
    const match = textMatchOf(name);
    return this.term(
      ['ssl_c_uri', 'ssl_c_dns', 'ssl_c_s_dn(,0,rfc2253)'].map((fetch) => textTerm(fetch, match)),
      ' or ',
    );
  }
}

export function asksServerName(rules: readonly string[]): boolean {
  return rules.some((rule) => rule.includes(SERVER_NAME));
}

/**
 * Rules that wait for the hello of TLS that passes through, if one of `guards` asks for its server name.
 * A hello that is not whole in time is refused, and so is silence unless it is `allowed`.
 */
export function helloRules(guards: readonly string[], silence: 'allowed' | 'refused'): string[] {
  if (!asksServerName(guards)) return [];
  return [
    ...(silence === 'refused' ? ['reject unless { req.len gt 0 }'] : []),
    `reject if ${STARTS_TLS} ! ${HAS_HELLO}`,
    `set-var(${SERVER_NAME}) req.ssl_sni,lower if ${HAS_HELLO}`,
  ];
}

/**
 * `prefix` keeps its variables apart from those of another filter. With `layer` "passed TLS", the
 * result must follow `helloRules`.
 */
export function rbacRules(
  filter: Part | undefined,
  prefix: string,
  layer: 'http' | 'network' | 'passed TLS',
): string[] {
  const http = layer === 'http';
  if (filter?.has('shadow_rules')) filter.refuse('shadow_rules');
  const rbac = filter?.part('rules');
  if (rbac === undefined) return [];
  const sense = rbac.choose('action', { ALLOW: 'unless', DENY: 'if', LOG: null }, 'ALLOW');
  if (sense === null) return (rbac.skip(), []);
  const policies = new Policies(prefix, http);
  const terms = [...rbac.entries('policies').values()].map((policy) =>
    policies.term(
      [policies.any(policy.parts('permissions')), policies.any(policy.parts('principals'))],
      ' ',
    ),
  );
  const action = http ? 'deny content-type text/plain string "RBAC: access denied"' : 'reject';
  const rules = [...policies.rules, `${action} ${sense} ${terms.join(' or ') || 'FALSE'}`];
  const needsName = layer !== 'passed TLS' && asksServerName(rules);
  return needsName ? [`set-var(${SERVER_NAME}) ssl_fc_sni`, ...rules] : rules;
}

