// The rules as two chains in iptables' nat table, which one commit for each family replaces.
import type { Ask, Firewall, Step } from './firewall.js';
import {
  formatPorts,
  inboundRules,
  outboundRules,
  type Family,
  type Match,
  type Plan,
} from './plan.js';

const PROGRAMS = { ipv4: 'iptables', ipv6: 'ip6tables' };
const FAMILIES = ['ipv4', 'ipv6'] as const;
const CHAINS = [
  { name: 'PILLION_INBOUND', hook: 'PREROUTING', rules: inboundRules },
  { name: 'PILLION_OUTBOUND', hook: 'OUTPUT', rules: outboundRules },
];
/** Declaring a chain creates it, or empties it. */
const DECLARATIONS = CHAINS.map(({ name }) => `:${name} - [0:0]`);
const JUMPS = CHAINS.map(({ name, hook }) => `${hook} -p tcp -j ${name}`);
const LOCK_WAIT_SECONDS = '10';

function condition(match: Match): string {
  switch (match.kind) {
    case 'all':
      return '';
    case 'loopback':
      return ' -o lo';
    case 'uid':
      return ` -m owner --uid-owner ${match.uid}`;
    case 'ports':
      return ` --dport ${formatPorts(match.ports, ':')}`;
    case 'range':
      return ` -d ${match.range.text}`;
  }
}

function step(family: Family, lines: string[]): Step {
  return {
    command: [`${PROGRAMS[family]}-restore`, '--noflush', '--wait', LOCK_WAIT_SECONDS],
    input: ['*nat', ...DECLARATIONS, ...lines, 'COMMIT\n'].join('\n'),
    trial: '--test',
  };
}

function query(family: Family): string[] {
  return [`${PROGRAMS[family]}-save`, '-t', 'nat'];
}

function savedLines(family: Family, ask: Ask | null): string[] {
  return ask?.(query(family))?.split('\n') ?? [];
}

function installIn(family: Family, plan: Plan, ask: Ask | null): Step {
  const saved = savedLines(family, ask);
  const rules = CHAINS.flatMap(({ name, rules }) =>
    rules(plan)
      .filter((rule) => rule.kind !== 'range' || rule.range.family === family)
      .map((rule) => {
        const target = rule.redirect ? `REDIRECT --to-ports ${rule.redirect}` : 'RETURN';
        return `-A ${name} -p tcp${condition(rule)} -j ${target}`;
      }),
  );
  const jumps = JUMPS.map((jump) => `-A ${jump}`).filter((line) => !saved.includes(line));
  return step(family, [...rules, ...jumps]);
}

function removeFrom(family: Family, ask: Ask | null): Step[] {
  const saved =
    ask === null
      ? [...DECLARATIONS, ...JUMPS.map((jump) => `-A ${jump}`)]
      : savedLines(family, ask);
  const ours = (line: string): boolean => CHAINS.some(({ name }) => line.startsWith(`:${name} `));
  if (!saved.some(ours)) return [];
  const jumps = saved.filter((line) => CHAINS.some(({ name }) => line.endsWith(` -j ${name}`)));
  const deletions = jumps.map((line) => line.replace('-A', '-D'));
  return [step(family, [...deletions, ...CHAINS.map(({ name }) => `-X ${name}`)])];
}

export const iptables: Firewall = {
  name: 'iptables',
  tools: (families) =>
    families.flatMap((family) => [`${PROGRAMS[family]}-restore`, `${PROGRAMS[family]}-save`]),
  query,
  install: (plan, ask) =>
    FAMILIES.flatMap((family) => {
      if (plan.families.includes(family)) return [installIn(family, plan, ask)];
      return ask === null ? [] : removeFrom(family, ask);
    }),
  remove: (families, ask) =>
    (ask === null ? families : FAMILIES).flatMap((family) => removeFrom(family, ask)),
};
