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

/** A job that can wait sees the change when this returns. For another it is made soon after. */
export function runCommand(script: Script, job: Job, name: string, words: string[]): Outcome {
  const session = sessionOf(script);
  if (session.engine.follows)
    throw new Error('with --workers, only the main process can do this; there core.thread is 0');
  const { COMMANDS } = loadPart(() => import('../../../haproxy/cli/commands.js'));
  const run = async (): Promise<string | undefined> => {
    try {
      // A command may end streams, which must not happen while Lua runs.
      await Promise.resolve();
      await session.host.run(name, COMMANDS[name], new Words(words), session, null);
      return undefined;
    } catch (error) {
      return messageOf(error);
    }
  };
  if (job.mayWait) return job.waitFor((settle) => void run().then((fault) => settle(() => fault)));
  void run().then((fault) => fault && script.report(`${name} ${words[0]}: ${fault}`));
}
