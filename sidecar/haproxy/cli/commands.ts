// The table of all CLI commands. A feature adds its own table to it.
import type { Engine } from '../../runtime/engine.js';
import { ADDED_COMMANDS, ADDED_LIVE_COMMANDS } from '../added.js';
import { backendCommands } from './backends.js';
import { cacheCommands } from './cache.js';
import { certificateListCommands } from './certificate-lists.js';
import { checkCommands } from './checks.js';
import { permits, type CliSession, type Commands } from './command.js';
import { errorCommands } from './errors.js';
import { eventCommands } from './events.js';
import { frontendCommands } from './frontends.js';
import { infoCommands } from './info.js';
import { limitCommands } from './limits.js';
import { ocspCommands } from './ocsp.js';
import { patternCommands } from './patterns.js';
import { peerCommands } from './peers.js';
import { preferenceCommands } from './preferences.js';
import { processCommands } from './process.js';
import { resolverCommands } from './resolvers.js';
import { secretCommands } from './secrets.js';
import { servedNameCommands } from './served-names.js';
import { serverReportCommands } from './server-reports.js';
import { serverCommands } from './servers.js';
import { statCommands } from './stat.js';
import { streamCommands } from './streams.js';
import { tableCommands } from './tables.js';
import { traceCommands } from './traces.js';
import { waitCommands } from './wait.js';

/** Those that the engine's resources offer as things stand. */
export function liveCommands(engine: Engine): Commands {
  return Object.fromEntries(ADDED_LIVE_COMMANDS.flatMap((list) => Object.entries(list(engine))));
}

/** A line for each command of the session's level that passes the test. */
export function helpLines(session: CliSession, test: (name: string) => boolean): string[] {
  return [...Object.entries(COMMANDS), ...Object.entries(liveCommands(session.engine))]
    .filter(([name, { level }]) => test(name) && permits(session, level))
    .map(([name, { usage, summary }]) => `  ${`${name} ${usage}`.padEnd(39)} : ${summary}`)
    .sort();
}

export const COMMANDS: Commands = {
  ...Object.assign({}, ...ADDED_COMMANDS.map((load) => load())),
  ...backendCommands,
  ...checkCommands,
  ...errorCommands,
  ...eventCommands,
  ...infoCommands,
  ...limitCommands,
  ...frontendCommands,
  ...certificateListCommands,
  ...ocspCommands,
  ...patternCommands,
  ...peerCommands,
  ...preferenceCommands,
  ...processCommands,
  ...resolverCommands,
  ...secretCommands,
  ...servedNameCommands,
  ...serverCommands,
  ...serverReportCommands,
  ...statCommands,
  ...streamCommands,
  ...tableCommands,
  ...traceCommands,
  ...cacheCommands,
  ...waitCommands,
  help: {
    usage: '[PREFIX]',
    summary: 'lists the commands, or those that start so',
    level: 'user',
    run(words, session) {
      const prefix = words.takeRest().join(' ');
      const lines = helpLines(session, (name) => name.startsWith(prefix));
      const shown = lines.length > 0 ? lines : helpLines(session, () => true);
      return ['The following commands are valid at this level:', ...shown];
    },
  },
};
