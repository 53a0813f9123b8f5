// The rules as one table of nftables, which one transaction replaces.
import type { Firewall, Step } from './firewall.js';
import {
  formatPorts,
  inboundRules,
  outboundRules,
  type Match,
  type Plan,
  type Rule,
} from './plan.js';

const TABLE = 'table inet pillion';
const QUERY = ['nft', 'list', 'tables'];
/** Deleting a table that is not there is an error, and adding one that is there is none. */
const CLEAR = [`add ${TABLE}`, `delete ${TABLE}`];

function condition(match: Match): string {
  switch (match.kind) {
    case 'all':
      return '';
    case 'loopback':
      return 'oifname "lo" ';
    case 'uid':
      return `meta skuid ${match.uid} `;
    case 'ports':
      return `tcp dport ${formatPorts(match.ports, '-')} `;
    case 'range':
      return `${match.range.family === 'ipv4' ? 'ip' : 'ip6'} daddr ${match.range.text} `;
  }
}

function statement(rule: Rule): string {
  const verdict = rule.redirect ? `meta l4proto tcp redirect to :${rule.redirect}` : 'return';
  return condition(rule) + verdict;
}

function chain(name: string, hook: string, rules: Rule[], { families }: Plan): string[] {
  const lines = [
    `type nat hook ${hook} priority -100; policy accept;`,
    ...(families.includes('ipv6') ? [] : ['meta nfproto ipv6 return']),
    ...rules.map(statement),
  ];
  return [`  chain ${name} {`, ...lines.map((line) => `    ${line}`), '  }'];
}

function step(lines: string[]): Step {
  return { command: ['nft', '-f', '-'], input: `${lines.join('\n')}\n`, trial: '--check' };
}

export const nftables: Firewall = {
  name: 'nftables',
  tools: () => ['nft'],
  query: () => QUERY,
  install: (plan) => [
    step([
      ...CLEAR,
      `${TABLE} {`,
      ...chain('inbound', 'prerouting', inboundRules(plan), plan),
      ...chain('outbound', 'output', outboundRules(plan), plan),
      '}',
    ]),
  ],
  remove(_, ask) {
    const present = ask === null || ask(QUERY)?.split('\n').includes(TABLE);
    return present ? [step(CLEAR)] : [];
  },
};
