// Nothing here may change this machine's rules: the real command gets --dry-run, and the rest a made-up host.
import test from 'ava';
import { fileURLToPath } from 'node:url';
import { intercept } from '#sidecar/cli/intercept/intercept.js';
import { DRIVERS } from '#support/engine.js';
import { pillion } from '#support/process.js';

const dryRun = (line) => pillion('intercept', '--dry-run', ...line.split(' '));
const linesOf = ({ stdout }) => stdout.trim().split(/\n */);

test('a dry run prints the default rules as one transaction of nftables', async (t) => {
  t.deepEqual(linesOf(await dryRun('--backend nftables --ipv6 off')), [
    '# nft -f -',
    'add table inet pillion',
    'delete table inet pillion',
    'table inet pillion {',
    'chain inbound {',
    'type nat hook prerouting priority -100; policy accept;',
    'meta nfproto ipv6 return',
    'tcp dport 15021 return',
    'meta l4proto tcp redirect to :15006',
    '}',
    'chain outbound {',
    'type nat hook output priority -100; policy accept;',
    'meta nfproto ipv6 return',
    'meta skuid 1337 return',
    'oifname "lo" return',
    'meta l4proto tcp redirect to :15001',
    '}',
    '}',
  ]);
});

test('with iptables each family gets its own ranges, and lists replace defaults and add up', async (t) => {
  const { stdout } = await dryRun(
    '--backend iptables --ipv6 on --uid 7 --inbound-port 1 --outbound-port 2 ' +
      '--exclude-inbound-ports 22 --exclude-inbound-ports 90-99 --exclude-outbound-ports 5432 ' +
      '--exclude-outbound-ranges 10.1.2.3/16,FD00::1 --include-outbound-ranges 10.0.0.0/8',
  );
  const [four, six] = stdout
    .split('# ip6tables-restore')
    .map((text) => text.match(/(?<=^-A PILLION_).*/gm));
  const common = [
    'INBOUND -p tcp --dport 22 -j RETURN',
    'INBOUND -p tcp --dport 90:99 -j RETURN',
    'INBOUND -p tcp -j REDIRECT --to-ports 1',
    'OUTBOUND -p tcp -m owner --uid-owner 7 -j RETURN',
    'OUTBOUND -p tcp -o lo -j RETURN',
    'OUTBOUND -p tcp --dport 5432 -j RETURN',
  ];
  t.deepEqual(four, [
    ...common,
    'OUTBOUND -p tcp -d 10.1.0.0/16 -j RETURN',
    'OUTBOUND -p tcp -d 10.0.0.0/8 -j REDIRECT --to-ports 2',
  ]);
  t.deepEqual(six, [...common, 'OUTBOUND -p tcp -d fd00::1/128 -j RETURN']);
});

test('an empty list excludes no inbound port', async (t) => {
  const { stdout } = await dryRun('--backend nftables --exclude-inbound-ports ');
  t.regex(stdout, /redirect to :15006/);
  t.notRegex(stdout, /dport/);
});

test('a dry run of a removal prints the deletions', async (t) => {
  t.deepEqual(linesOf(await dryRun('--backend iptables --ipv6 off --remove')).slice(-5), [
    '-D PREROUTING -p tcp -j PILLION_INBOUND',
    '-D OUTPUT -p tcp -j PILLION_OUTBOUND',
    '-X PILLION_INBOUND',
    '-X PILLION_OUTBOUND',
    'COMMIT',
  ]);
});

for (const [line, message] of [
  ['--backend pf', /--backend.*auto, nftables, iptables/],
  ['--inbound-port 0', /--inbound-port.*"0" is not a port from 1 to 65535/],
  ['--outbound-port 15006', /both 15006/],
  ['--uid proxy', /--uid.*"proxy" is not a user's number/],
  ['--exclude-inbound-ports 80,,90', /--exclude-inbound-ports.*"" is not a port/],
  ['--exclude-outbound-ports 90-80', /"90-80" runs backwards/],
  [`--exclude-outbound-ports ${'1,'.repeat(1024)}1`, /at most 1024 items/],
  ['--exclude-outbound-ranges 10.0.0.0/33', /"10.0.0.0\/33" is not a range/],
  ['--include-outbound-ranges 10.0.0.0/8;accept', /is not a range/],
  ['--include-outbound-ranges fd00::/8 --ipv6 off', /fd00::\/8, but --ipv6 is off/],
]) {
  test(`refuses ${line.slice(0, 50)}`, async (t) => {
    const { code, stdout, stderr } = await dryRun(line);
    t.deepEqual([code, stdout], [1, '']);
    t.regex(stderr, message);
  });
}

const FLAGS = {
  backend: 'auto',
  ipv6: 'auto',
  inboundPort: 15006,
  outboundPort: 15001,
  uid: 1337,
  excludeInboundPorts: [],
  excludeOutboundPorts: [],
  excludeOutboundRanges: [],
  includeOutboundRanges: [],
};

/** Commands that match `failing` fail. `changes` has the tools that changed something. */
function madeUpHost({ failing = /^$/, ...facts } = {}) {
  const [changes, printed] = [[], []];
  const run = (command, input) => {
    if (failing.test(command.join(' '))) throw new Error(`${command[0]} failed: not supported`);
    if (input !== undefined && !command.includes('--test')) changes.push(command[0]);
    return '';
  };
  const able = { linux: true, netAdmin: true, hasIpv6: true, hasTool: () => true };
  const print = (text) => printed.push(text);
  return { ...able, addonProblem: () => null, run, print, changes, printed, ...facts };
}

test('names all that is missing, and changes nothing', (t) => {
  const host = madeUpHost({
    netAdmin: false,
    hasTool: () => false,
    addonProblem: () => 'it was not built',
  });
  t.throws(() => intercept(FLAGS, host), {
    message:
      /CAP_NET_ADMIN.*\ncannot find nft, iptables-restore.*install nftables or iptables\n.*addon.*not built/,
  });
  t.deepEqual(host.changes, []);
});

test('falls back on iptables where the kernel refuses nftables', (t) => {
  const host = madeUpHost({ failing: /^nft/, hasIpv6: false });
  intercept(FLAGS, host);
  t.deepEqual(host.changes, ['iptables-restore']);
  t.regex(host.printed[0], /^redirecting IPv4 with iptables/);
});

test('leaves IPv4 alone if the rules for IPv6 would be refused', (t) => {
  const host = madeUpHost({ failing: /^ip6tables/ });
  t.throws(() => intercept({ ...FLAGS, backend: 'iptables' }, host), {
    message: /ip6tables-restore failed: not supported\n.*--ipv6 off/,
  });
  t.deepEqual(host.changes, []);
});

test('a removal needs no addon, and fails if it cannot read the rules', (t) => {
  const host = madeUpHost({ failing: /./, addonProblem: () => 'it was not built' });
  t.throws(() => intercept({ ...FLAGS, remove: true }, host), { message: /^nft failed/ });
});

test('the example is valid where the addon loads, and else says that it is missing', async (t) => {
  const example = fileURLToPath(new URL('../../deploy/examples/intercept.yaml', import.meta.url));
  const { stdout, stderr } = await pillion('check', example);
  t.regex(stdout + stderr, DRIVERS.includes('native') ? /^valid/ : /native addon/);
});
