// Runs a command of the runtime CLI in a worker.
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { Output } from '../cli/command.js';
import { COMMANDS } from '../cli/commands.js';
import { cliHostOf } from '../host.js';
import { sessionOf } from '../services/answers.js';
import type { Order } from './calls.js';

/** The reply goes to the main process in one piece. */
const MAX_REPLY = 8 * 1024 * 1024;

function sizeOf(output: Output): number {
  if (typeof output === 'string') return output.length;
  return 'raw' in output ? output.raw.length : output.text.length;
}

export async function obey(
  engine: Engine,
  { name, words, payload, level }: Order,
): Promise<Output[]> {
  const session = { ...sessionOf(engine, cliHostOf(engine), level), interrupted: true };
  const reply: Output[] = [];
  let size = 0;
  engine.clock.tick();
  for await (const output of await COMMANDS[name].run(new Words(words), session, payload)) {
    size += sizeOf(output);
    if (size > MAX_REPLY)
      return [...reply, { severity: 'err', text: `A worker's reply ends at ${MAX_REPLY} bytes.` }];
    reply.push(output);
  }
  return reply;
}
