// The `pillion` command. Each command loads its own code, so that it pays for no other's.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { messageOf, printable } from '../base/diagnostics.js';
import { readManifest } from '../base/manifest.js';
import type { Role } from '../config/file-source.js';
import type { Resource } from '../model/resource.js';
import { DIALECTS } from '../process/dialect.js';
import { registerControl } from './control.js';
import { extensionFlags, flag, readExtensionFlags } from './flags.js';
import { registerInject } from './inject/command.js';
import { registerIntercept } from './intercept/command.js';
import './parts.js';
import { registerRun } from './run.js';
import { registerWait } from './wait.js';

const manifest = readManifest();

async function load(paths: string[], role: Role): Promise<Resource[]> {
  const { loadChecked } = await import('../config/file-source.js');
  const { resources, problems, notices } = await loadChecked(paths, role);
  if (problems.length > 0) throw new Error(problems.join('\n'));
  for (const notice of notices) console.error(`pillion: ${printable(notice)}`);
  return resources;
}

const program = new Command('pillion')
  .description(manifest.description)
  .version(manifest.version, '--version')
  .enablePositionalOptions();
const runSidecar = registerRun(program);
registerControl(program);
registerWait(program);
registerIntercept(program);
registerInject(program);
program
  .command('check <path...>')
  .description('report every fault in configuration files')
  .option('--partial', 'allow selectors, and names that are defined elsewhere')
  .action(async (paths: string[], { partial = false }) => {
    const resources = await load(paths, partial ? 'served' : 'whole');
    const { findIdentityStars } = await import('../config/identity-stars.js');
    for (const warning of findIdentityStars(resources))
      console.error(`pillion: ${printable(warning)}`);
    console.log(`valid: ${resources.length} resources`);
  });
program
  .command('convert <path...>')
  .description('print configuration files as one YAML document')
  .action(async (paths: string[]) => {
    const { toYaml } = await import('../config/yaml.js');
    process.stdout.write(toYaml(await load(paths, 'base')));
  });
program
  .command('schema')
  .description('print the JSON Schema of YAML and JSON configuration files, for editors')
  .action(() => {
    process.stdout.write(readFileSync(new URL('../../schema.json', import.meta.url)));
  });
const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
const explain = program
  .command('explain <url>')
  .description('show what would happen to a request, and why, without sending it')
  .option('-X, --method <name>', 'the default is GET')
  .option('-H, --header <line>', 'as in "x-ring: canary"; may be repeated', repeated)
  .option('--source <address>', "the client's IP address")
  .option('--identity <uri>', "the URI in the client's certificate, such as a SPIFFE ID")
  .option('--listener <name>', "by default the one that has the URL's port")
  .option('--config <path>', 'explain these files, in place of a running sidecar', repeated);
for (const option of extensionFlags('explain')) explain.addOption(option);
explain
  .addOption(
    flag('--admin <address>', "the running sidecar's admin port").default('127.0.0.1:9901'),
  )
  .option('--json', 'print what /explain gives')
  .action(async (url: string, flags) => {
    const { method, header, source, identity, listener, config, admin, json } = flags;
    const { askFiles, askSidecar, render } = await import('./explain.js');
    const question = { url, method, headers: header, source, identity, listener };
    const answer = await (config
      ? askFiles(await load(config, 'whole'), question, readExtensionFlags(flags))
      : askSidecar(admin, question));
    console.log(json ? JSON.stringify(answer, null, 2) : render(answer));
  });
program
  .command('ctl <command...>')
  .description('send a command to the runtime CLI, as in: pillion ctl "show stat"')
  .addOption(
    flag(
      '--cli-socket <address>',
      "the sidecar's socket: a path, or host:port",
    ).makeOptionMandatory(),
  )
  .addHelpText('after', '\nA command that ends in "<<" takes standard input as its payload.')
  .action(async (words: string[], { cliSocket }) =>
    (await import('./ctl.js')).ctl(cliSocket, words.join(' ')),
  );
program
  .addHelpText('after', "\nHAProxy's own flags work too: pillion -f haproxy.cfg [-c] ...")
  .addHelpText('after', "So do Envoy's: pillion -c bootstrap.yaml ...")
  .command('demo')
  .description('run a small mesh, and show a trace and a change under load')
  .option('--once', 'exit after the tour')
  .action(async ({ once = false }) => (await import('./demo/demo.js')).demo(once));

// A reader of our messages that has gone away is no reason to stop serving.
process.stderr.on('error', () => {});
try {
  const args = process.argv.slice(2);
  const dialect = DIALECTS.findLast(({ commandLine }) => commandLine?.recognizes(args));
  if (dialect?.commandLine) await dialect.commandLine.run(args, manifest.version, runSidecar);
  else await program.parseAsync();
} catch (error) {
  for (const line of messageOf(error).split('\n')) console.error(`pillion: ${printable(line)}`);
  process.exitCode = 1;
}
