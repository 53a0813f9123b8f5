// `pillion intercept`: its flags.
import { Option, type Command } from 'commander';
import { flag, parsedBy } from '../flags.js';
import type { InterceptFlags } from './intercept.js';
import { parseList, parsePort, parsePorts, parseRange, parseUid } from './plan.js';

const HEALTH_PORT = '15021';

/** It may be repeated. What is given replaces the default. */
function list<T>(
  usage: string,
  description: string,
  parse: (text: string) => T,
  usual = '',
): Option {
  const fallback = parseList(usual, parse);
  return flag(usage, description)
    .default(fallback, usual || 'none')
    .argParser((text, earlier: T[]) =>
      parsedBy(() => parseList(text, parse, earlier === fallback ? [] : earlier))(text),
    );
}

export function registerIntercept(program: Command): void {
  const port = parsedBy(parsePort);
  const options = [
    flag('--backend <name>', 'what holds the rules')
      .choices(['auto', 'nftables', 'iptables'])
      .default('auto'),
    flag('--inbound-port <port>', 'where connections from others go')
      .argParser(port)
      .default(15006),
    flag('--outbound-port <port>', "where the application's own go").argParser(port).default(15001),
    flag('--uid <number>', "the sidecar's user, whose connections are left alone")
      .argParser(parsedBy(parseUid))
      .default(1337),
    list(
      '--exclude-inbound-ports <list>',
      'ports left alone, as in 22,9000-9100',
      parsePorts,
      HEALTH_PORT,
    ),
    list('--exclude-outbound-ports <list>', "others' ports left alone", parsePorts),
    list('--exclude-outbound-ranges <list>', 'addresses left alone, as in 10.0.0.0/8', parseRange),
    list('--include-outbound-ranges <list>', 'if given, all others are left alone', parseRange),
    flag('--ipv6 <when>', 'auto is on if there is any IPv6 address')
      .choices(['auto', 'on', 'off'])
      .default('auto'),
    new Option('--dry-run', 'print the rules, and change nothing'),
    new Option('--remove', 'take the rules away'),
  ];
  const command = program
    .command('intercept')
    .description("redirect this network namespace's TCP connections to the sidecar")
    .action(async (flags: InterceptFlags) => (await import('./intercept.js')).intercept(flags));
  for (const option of options) command.addOption(option);
}
