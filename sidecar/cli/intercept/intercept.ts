// Installs or removes the redirect rules, with whichever firewall works here.
import { messageOf } from '../../base/diagnostics.js';
import type { Ask, Firewall, Step } from './firewall.js';
import { thisHost, type Host } from './host.js';
import { iptables } from './iptables.js';
import { nftables } from './nftables.js';
import type { Plan } from './plan.js';

export interface InterceptFlags extends Omit<Plan, 'families'> {
  readonly backend: 'auto' | Firewall['name'];
  readonly ipv6: 'auto' | 'on' | 'off';
  readonly dryRun?: boolean;
  readonly remove?: boolean;
}

/** In order of preference. */
const FIREWALLS = [nftables, iptables];

function planOf(flags: InterceptFlags, host: Host): Plan {
  if (flags.inboundPort === flags.outboundPort)
    throw new Error(
      `--inbound-port and --outbound-port are both ${flags.inboundPort}; they must differ`,
    );
  const unreachable = flags.includeOutboundRanges.find(({ family }) => family === 'ipv6');
  if (flags.ipv6 === 'off' && unreachable !== undefined)
    throw new Error(`--include-outbound-ranges has ${unreachable.text}, but --ipv6 is off`);
  const ipv6 = flags.ipv6 === 'auto' ? host.hasIpv6 : flags.ipv6 === 'on';
  return { ...flags, families: ipv6 ? ['ipv4', 'ipv6'] : ['ipv4'] };
}

function missingTools(firewall: Firewall, plan: Plan, host: Host): string[] {
  return firewall.tools(plan.families).filter((tool) => !host.hasTool(tool));
}

/** Throws one line for each thing that is missing. */
function checkHost(host: Host, wanted: Firewall[], plan: Plan, installing: boolean): void {
  if (!host.linux) throw new Error('interception needs Linux');
  const problems = [];
  if (!host.netAdmin)
    problems.push(
      'changing the rules needs CAP_NET_ADMIN: run as root, in a container that has NET_ADMIN',
    );
  const missing = wanted.map((firewall) => missingTools(firewall, plan, host));
  if (missing.every((tools) => tools.length > 0)) {
    const packages = wanted.map(({ name }) => name).join(' or ');
    problems.push(
      `cannot find ${missing.flat().join(', ')} on PATH, or in /usr/sbin or /sbin: install ${packages}`,
    );
  }
  const addon = installing ? host.addonProblem() : null;
  if (addon !== null)
    problems.push(
      `the sidecar needs the native addon to learn where a connection was going, and ${addon}: build it with a C compiler`,
    );
  if (problems.length > 0) throw new Error(problems.join('\n'));
}

function askerOf(host: Host): Ask {
  return (command) => {
    try {
      return host.run(command);
    } catch {
      return null;
    }
  };
}

function perform(steps: readonly Step[], host: Host): void {
  // What the second step would refuse must not leave the first one done.
  if (steps.length > 1)
    for (const { command, trial, input } of steps) host.run([...command, trial], input);
  for (const { command, input } of steps) host.run(command, input);
}

/** Rules that cannot be read must not be reported as absent. */
function checkReadable(firewalls: readonly Firewall[], plan: Plan, host: Host): void {
  const queries = firewalls.flatMap((firewall) =>
    plan.families.map((family) => firewall.query(family)),
  );
  const ask = askerOf(host);
  if (queries.every((query) => ask(query) === null)) host.run(queries[0]);
}

function remove(firewalls: readonly Firewall[], plan: Plan, host: Host): Firewall[] {
  return firewalls.filter((firewall) => {
    const steps = firewall.remove(plan.families, askerOf(host));
    perform(steps, host);
    return steps.length > 0;
  });
}

function install(firewalls: readonly Firewall[], plan: Plan, host: Host): Firewall {
  const refusals = [];
  for (const firewall of firewalls) {
    try {
      perform(firewall.install(plan, askerOf(host)), host);
      return firewall;
    } catch (error) {
      refusals.push(messageOf(error));
    }
  }
  const hint = plan.families.includes('ipv6') ? '; if it has none for IPv6, give --ipv6 off' : '';
  throw new Error(
    [
      ...refusals,
      `the kernel must have NAT with redirection, and iptables-legacy needs CAP_NET_RAW${hint}`,
    ].join('\n'),
  );
}

export function intercept(flags: InterceptFlags, host: Host = thisHost()): void {
  const plan = planOf(flags, host);
  const wanted = FIREWALLS.filter(({ name }) => flags.backend === 'auto' || flags.backend === name);
  const usable = wanted.filter((firewall) => missingTools(firewall, plan, host).length === 0);
  if (flags.dryRun) {
    const firewall = usable[0] ?? wanted[0];
    const steps = flags.remove
      ? firewall.remove(plan.families, null)
      : firewall.install(plan, null);
    for (const { command, input } of steps)
      host.print(`# ${command.join(' ')}\n${input.trimEnd()}`);
    return;
  }
  checkHost(host, wanted, plan, !flags.remove);
  if (flags.remove) {
    checkReadable(usable, plan, host);
    const names = remove(wanted, plan, host).map(({ name }) => name);
    return host.print(
      names.length > 0
        ? `removed the rules from ${names.join(' and ')}`
        : 'found no rules to remove',
    );
  }
  const firewall = install(usable, plan, host);
  // An earlier run's rules in the other firewall would redirect what these leave alone.
  remove(
    FIREWALLS.filter((other) => other !== firewall),
    plan,
    host,
  );
  const families = plan.families.includes('ipv6') ? 'IPv4 and IPv6' : 'IPv4';
  host.print(
    `redirecting ${families} with ${firewall.name}: inbound to ${plan.inboundPort}, outbound to ${plan.outboundPort}, except for uid ${plan.uid}`,
  );
}
