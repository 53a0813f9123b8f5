// The main process's end of the calls: it passes commands on, and answers for the services.
import type { Engine } from '../../runtime/engine.js';
import type { MainEnd, RemoteWorker } from '../../workers/relay.js';
import { cliHostOf } from '../host.js';
import type { MainCalls, WorkerCalls } from './calls.js';
import { Commands } from './commands.js';
import { answerService } from './services.js';

export function lead(
  engine: Engine,
  serving: () => RemoteWorker<WorkerCalls>[],
): MainEnd<WorkerCalls, MainCalls> {
  const host = cliHostOf(engine);
  const commands = new Commands(engine, serving);
  host.run = commands.run;
  return {
    handlers: { serve: (call) => answerService(engine, host, call) },
    catchUp: (worker) => worker.call('restore', commands.edits()),
  };
}
