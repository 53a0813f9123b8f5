// `pillion control`: runs the control stub, and talks to one that runs.
import type { Command } from 'commander';
import { Diagnostics, printable } from '../base/diagnostics.js';
import type { StatusResponse } from '../model/generated/types.js';
import { KIND_ORDER, KINDS } from '../model/resource.js';
import type { TlsFiles } from '../model/rpc.js';
import { stopSignal } from '../process/signals.js';
import { flag, listFlag } from './flags.js';

const DEFAULT_ADDRESS = '127.0.0.1:18000';

interface Flags {
  config?: string[];
  listen: string;
  control: string;
  tlsCa?: string;
  tlsCert?: string;
  tlsKey?: string;
  json?: boolean;
}

function tlsOf({ tlsCa: ca, tlsCert: cert, tlsKey: key }: Flags): TlsFiles | undefined {
  return (ca ?? cert ?? key) === undefined ? undefined : { ca, cert, key };
}

async function call<Response>(flags: Flags, method: string, request: object): Promise<Response> {
  const { callOnce } = await import('../model/rpc.js');
  return callOnce(flags.control, `ControlService/${method}`, request, tlsOf(flags));
}

async function serve(flags: Flags): Promise<void> {
  const { ControlStub } = await import('../../control-stub/stub.js');
  const diagnostics = new Diagnostics();
  const stopping = stopSignal();
  const stub = await ControlStub.start({
    config: flags.config ?? [],
    listen: flags.listen,
    tls: tlsOf(flags),
    diagnostics,
  });
  diagnostics.info('control', `listening on ${stub.address}`);
  await stopping;
  stub.close();
}

function statusLines({ sidecars = [], problems = [] }: StatusResponse): string[] {
  const lines = sidecars.flatMap(({ nodeId = '', protocol, labels = [], kinds = [] }) => [
    `${nodeId} (${[protocol, ...labels].join(', ')})`,
    ...kinds.flatMap(({ kind = '', resources = 0, pending, rejections = [] }) => {
      const state = rejections.length > 0 ? 'NACK' : pending ? 'pending' : 'ACK';
      return [
        `  ${kind.padEnd(13)}${String(resources).padStart(6)}  ${state}`,
        ...rejections.map((line) => `    ${line}`),
      ];
    }),
  ]);
  if (sidecars.length === 0) lines.push('No sidecar is connected.');
  return [...lines, ...problems.map((problem) => `Folder: ${problem}`)];
}

async function status(flags: Flags): Promise<void> {
  const response = await call<StatusResponse>(flags, 'Status', {});
  const { specToJson } = await import('../model/json.js');
  if (flags.json)
    console.log(JSON.stringify(specToJson('StatusResponse', response, true), null, 2));
  else console.log(statusLines(response).map(printable).join('\n'));
}

async function apply(paths: string[], flags: Flags): Promise<void> {
  const { loadFiles } = await import('../config/files.js');
  const { documents, problems } = await loadFiles(paths);
  if (problems.length > 0) throw new Error(problems.join('\n'));
  for (const { selector, resources } of documents) {
    const lists = KIND_ORDER.map((kind) => [
      KINDS[kind].plural,
      resources.filter((resource) => resource.kind === kind).map(({ spec }) => spec),
    ]);
    await call(flags, 'Apply', { selector, ...Object.fromEntries(lists) });
    for (const { kind, name } of resources) console.log(printable(`applied ${kind} ${name}`));
  }
}

async function remove(kind: string, names: string[], flags: Flags): Promise<void> {
  await call(flags, 'Delete', { kind, names });
  for (const name of names) console.log(`deleted ${kind} ${name}`);
}

function withTls(command: Command): Command {
  return command
    .addOption(flag('--tls-cert <file>', 'our certificate'))
    .addOption(flag('--tls-key <file>', 'its key'))
    .addOption(flag('--tls-ca <file>', "the CAs of the other side's certificate"));
}

export function registerControl(program: Command): void {
  const control = withTls(program.command('control').enablePositionalOptions())
    .description('run the control stub, a small control plane')
    .addOption(listFlag('--config <path>', 'a folder of YAML, or a file; watched'))
    .addOption(
      flag('--listen <host:port>', 'where to serve xDS and ControlService').default(
        DEFAULT_ADDRESS,
      ),
    )
    .action(serve);
  const client = (usage: string, description: string): Command =>
    withTls(control.command(usage).description(description)).addOption(
      flag('--control <host:port>', 'the control stub').default(DEFAULT_ADDRESS),
    );
  client('status', 'show what each sidecar has accepted or refused')
    .option('--json', 'print JSON')
    .action(status);
  client('apply <path...>', 'add or replace resources').action(apply);
  client(
    'delete <kind> <name...>',
    `withdraw resources of a kind: ${KIND_ORDER.join(', ')}`,
  ).action(remove);
}
