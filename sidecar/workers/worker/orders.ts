// Runs a command of the runtime CLI in a worker.
import { CliHost, type Output } from '../../haproxy/cli/command.js';
import { COMMANDS } from '../../haproxy/cli/commands.js';
import { sessionOf } from '../../haproxy/services/answers.js';
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { Order } from '../protocol.js';

/** The reply goes to the main process in one piece. */
const MAX_REPLY = 8 * 1024 * 1024;

export async function obey(
  engine: Engine,
  nodeId: string,
  { name, words, payload, level }: Order,
): Promise<Output[]> {
  const host = engine.shared.part('cli', () => new CliHost(nodeId));
  const session = { ...sessionOf(engine, host, level), interrupted: true };
  const reply: Output[] = [];
  let size = 0;
  engine.clock.tick();
  for await (const output of await COMMANDS[name].run(new Words(words), session, payload)) {
    size += (typeof output === 'string' ? output : 'raw' in output ? output.raw : output.text)
      .length;
    if (size > MAX_REPLY)
      return [...reply, { severity: 'err', text: `A worker's reply ends at ${MAX_REPLY} bytes.` }];
    reply.push(output);
  }
  return reply;
}
