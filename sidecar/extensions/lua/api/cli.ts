// What scripts share with the runtime CLI: its figures, and its commands.
import { messageOf } from '../../../base/diagnostics.js';
import { loadPart } from '../../../base/load.js';
import type * as Command from '../../../haproxy/cli/command.js';
import type * as Stat from '../../../haproxy/cli/stat.js';
import { cliHostOf } from '../../../haproxy/host.js';
import { Words } from '../../../rules/keyword.js';
import type { Job } from '../vm/job.js';
import type { Outcome, Value } from '../vm/values.js';
import type { Script } from '../script.js';

function sessionOf({ liveEngine: engine }: Script): Command.CliSession {
  return {
    engine,
    host: cliHostOf(engine),
    preferences: {
      mode: 'single',
      timedPrompt: false,
      severity: 'none',
      timeout: 0,
      switches: new Set(),
    },
    level: 'admin',
    closed: false,
    interrupted: false,
    close: () => {},
  };
}

export function statsOf(script: Script, row: Stat.Row): Value {
  const { fieldsOf } = loadPart(() => import('../../../haproxy/cli/stat.js'));
  const fields = fieldsOf(row, sessionOf(script));
  return Object.fromEntries(fields.map(({ name, value }) => [name, value]));
}

export function infoOf(script: Script): Value {
  const { figuresOf } = loadPart(() => import('../../../haproxy/cli/info.js'));
  const figures = figuresOf(sessionOf(script), false);
  return Object.fromEntries(figures.map(([, name, , , value]) => [name, value]));
}

export interface CommandCall {
  readonly name: string;
  readonly words: string[];
  readonly payload?: readonly string[];
}

interface OnFault {
  /** Runs after a command has failed. */
  readonly undo?: CommandCall;
  /** The fault is an error in the script, and not the call's result. */
  readonly raises?: boolean;
}

async function runCommand(
  session: Command.CliSession,
  { name, words, payload }: CommandCall,
): Promise<void> {
  const { COMMANDS } = loadPart(() => import('../../../haproxy/cli/commands.js'));
  const { host } = session;
  const reply = await host.run(name, COMMANDS[name], new Words(words), session, payload ?? null);
  for await (const output of reply) {
    const isFault = typeof output === 'object' && 'severity' in output && output.severity === 'err';
    if (isFault) throw new Error(output.text);
  }
}

/** Gives the fault of the first that fails. */
async function runInTurn(
  session: Command.CliSession,
  calls: readonly CommandCall[],
  { undo }: OnFault,
): Promise<string | undefined> {
  // A command may end streams, which must not happen while Lua runs.
  await Promise.resolve();
  try {
    for (const call of calls) await runCommand(session, call);
    return undefined;
  } catch (error) {
    if (undo !== undefined) await runInTurn(session, [undo], {});
    return messageOf(error);
  }
}

/** A job that can wait sees the change when this returns. For another it is made soon after. */
export function runCommands(
  script: Script,
  job: Job,
  calls: readonly CommandCall[],
  onFault: OnFault = {},
): Outcome {
  const session = sessionOf(script);
  if (session.engine.follows)
    throw new Error('with --workers, only the main process can do this; there core.thread is 0');
  const run = (): Promise<string | undefined> => runInTurn(session, calls, onFault);
  const resultOf = (fault: string | undefined): Value => {
    if (fault !== undefined && onFault.raises) throw new Error(fault);
    return fault;
  };
  if (job.mayWait)
    return job.waitFor((settle) => void run().then((fault) => settle(() => resultOf(fault))));
  const [{ name, words }] = calls;
  void run().then((fault) => fault && script.report(`${name} ${words[0]}: ${fault}`));
}
