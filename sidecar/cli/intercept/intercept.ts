// Installs or removes the redirect rules, with whichever backend works here.
import { messageOf } from '../../base/diagnostics.js';
import type { Ask, Backend, Step } from './backend.js';
import { thisHost, type Host } from './host.js';
import { iptables } from './iptables.js';
import { nftables } from './nftables.js';
import type { Plan } from './plan.js';

export interface InterceptFlags extends Omit<Plan, 'families'> {
  readonly backend: 'auto' | Backend['name'];
  readonly ipv6: 'auto' | 'on' | 'off';
  readonly dryRun?: boolean;
  readonly remove?: boolean;
}

/** In order of preference. */
const BACKENDS = [nftables, iptables];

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

function missingTools(backend: Backend, plan: Plan, host: Host): string[] {
  return backend.tools(plan.families).filter((tool) => !host.hasTool(tool));
}

/** Throws one line for each thing that is missing. */
function checkHost(host: Host, wanted: Backend[], plan: Plan, installing: boolean): void {
  if (!host.linux) throw new Error('interception needs Linux');
  const problems = [];
  if (!host.netAdmin)
    problems.push(
      'changing the rules needs CAP_NET_ADMIN: run as root, in a container that has NET_ADMIN',
    );
  const missing = wanted.map((backend) => missingTools(backend, plan, host));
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
function checkReadable(backends: readonly Backend[], plan: Plan, host: Host): void {
  const queries = backends.flatMap((backend) =>
    plan.families.map((family) => backend.query(family)),
  );
  const ask = askerOf(host);
  if (queries.every((query) => ask(query) === null)) host.run(queries[0]);
}

function remove(backends: readonly Backend[], plan: Plan, host: Host): Backend[] {
  return backends.filter((backend) => {
    const steps = backend.remove(plan.families, askerOf(host));
    perform(steps, host);
    return steps.length > 0;
  });
}

function install(backends: readonly Backend[], plan: Plan, host: Host): Backend {
  const refusals = [];
  for (const backend of backends) {
    try {
      perform(backend.install(plan, askerOf(host)), host);
      return backend;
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
  const wanted = BACKENDS.filter(({ name }) => flags.backend === 'auto' || flags.backend === name);
  const usable = wanted.filter((backend) => missingTools(backend, plan, host).length === 0);
  if (flags.dryRun) {
    const backend = usable[0] ?? wanted[0];
    const steps = flags.remove ? backend.remove(plan.families, null) : backend.install(plan, null);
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
  const backend = install(usable, plan, host);
  // An earlier run's rules in the other backend would redirect what these leave alone.
  remove(
    BACKENDS.filter((other) => other !== backend),
    plan,
    host,
  );
  const families = plan.families.includes('ipv6') ? 'IPv4 and IPv6' : 'IPv4';
  host.print(
    `redirecting ${families} with ${backend.name}: inbound to ${plan.inboundPort}, outbound to ${plan.outboundPort}, except for uid ${plan.uid}`,
  );
}
