// `pillion inject`: its flags, its input and its output.
import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import { messageOf, printable } from '../../base/diagnostics.js';
import { readManifest } from '../../base/manifest.js';
import { gatherBytes, unmarked } from '../../base/text.js';
import { flag, parsedBy } from '../flags.js';
import {
  checkControl,
  checkHealth,
  matching,
  parseMemory,
  parsePorts,
  parseRanges,
  parseUid,
  parseVariable,
  type InjectOptions,
} from './options.js';

const INPUT_LIMIT = 16 * 1024 * 1024;

async function readInput(file: string, name: string): Promise<string> {
  try {
    const source = file === '-' ? process.stdin : createReadStream(file);
    // Line endings stay as they are, since all that is not injected is printed as it came.
    const bytes = unmarked(await gatherBytes(source, INPUT_LIMIT));
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch (error) {
    throw new Error(`${name}  cannot be read: ${messageOf(error)}`, { cause: error });
  }
}

async function inject(file: string, options: InjectOptions): Promise<void> {
  if (!options.remove && (options.control ?? options.configMap) === undefined)
    throw new Error('the sidecar would have nothing to serve; give --control or --config-map');
  const { excludeInboundPorts, excludeOutboundPorts, excludeOutboundRanges } = options;
  if (!options.intercept && (excludeInboundPorts ?? excludeOutboundPorts ?? excludeOutboundRanges))
    throw new Error('the --exclude flags have no meaning with --no-intercept');
  const name = file === '-' ? 'stdin' : file;
  const { rewrite } = await import('./rewrite.js');
  const { text, notices } = rewrite(await readInput(file, name), name, options);
  for (const notice of notices) console.error(`pillion: ${printable(notice)}`);
  process.stdout.write(text);
}

const list =
  (parse: (text: string) => string[]) =>
  (text: string, earlier: string[] = []): string[] => [...earlier, ...parsedBy(parse)(text)];

export function registerInject(program: Command): void {
  const command = program
    .command('inject <file>')
    .description('print Kubernetes YAML with the sidecar added to each workload; - is stdin')
    .option('--no-intercept', 'leave out the init container that redirects traffic')
    .option('--remove', 'take the sidecar out')
    .action(inject);
  for (const option of [
    flag('--image <name>', "the sidecar's image")
      .argParser(parsedBy(matching(/^\w[\w./:@-]*$/, 'the name of an image')))
      .default(`pillion:${readManifest().version}`),
    flag('--control <host:port>', 'the xDS control plane').argParser(parsedBy(checkControl)),
    flag('--config-map <name>', 'a ConfigMap of configuration files').argParser(
      parsedBy(matching(/^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/, 'the name of a ConfigMap')),
    ),
    flag('--env <name=value>', 'a variable for the sidecar; may be repeated').argParser(
      (text, earlier?: object) => ({ ...earlier, ...parsedBy(parseVariable)(text) }),
    ),
    flag('--uid <number>', "the sidecar's user").argParser(parsedBy(parseUid)).default(1337),
    flag('--health <address>', 'where it answers probes')
      .argParser(parsedBy(checkHealth))
      .default('0.0.0.0:15021'),
    flag('--cpu <quantity>', 'its request')
      .argParser(parsedBy(matching(/^(\d+m|\d+(\.\d{1,3})?)$/, 'a quantity such as 100m or 1')))
      .default('100m'),
    flag('--memory <size>', 'its request and its limit')
      .argParser(parsedBy(parseMemory))
      .default(256, '256Mi'),
    flag('--exclude-inbound-ports <list>', 'not redirected').argParser(list(parsePorts)),
    flag('--exclude-outbound-ports <list>', 'likewise').argParser(list(parsePorts)),
    flag('--exclude-outbound-ranges <list>', 'likewise').argParser(list(parseRanges)),
  ]) {
    command.addOption(option);
  }
}
