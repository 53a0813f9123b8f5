// The CLI's `wait`: for a time, or until something can be deleted.
import { messageOf } from '../../base/diagnostics.js';
import type { Words } from '../../rules/keyword.js';
import { checkUnnamed, findCluster, findServer, fullName } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { takeKeyword, takeTime } from '../config/values.js';
import { checkClusterUnnamed, isClusterBusy } from './backends.js';
import { endOf, message, needLevel, type Commands } from './command.js';
import { takeCluster, takeLiveServer } from './names.js';
import { isServerBusy } from './servers.js';

const POLL_INTERVAL = 10;

/** Gives a test of whether the wait is over. Either throws if waiting cannot help. */
type Condition = (words: Words, engine: Engine) => () => boolean;

const serverRemovable: Condition = (words, engine) => {
  const server = takeLiveServer(words, engine);
  checkUnnamed(engine, server);
  return () => !isServerBusy(findServer(engine, fullName(server)));
};

const CONDITIONS: Record<string, Condition> = {
  'srv-removable': serverRemovable,
  'srv-unused': serverRemovable,
  'be-removable'(words, engine) {
    const cluster = takeCluster(words, engine);
    checkClusterUnnamed(engine, cluster);
    return () => !isClusterBusy(findCluster(engine, cluster.name));
  },
};

function orFail<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw new Error(`Failed. ${messageOf(error)}`, { cause: error });
  }
}

function takeDuration(words: Words): number {
  if (words.rest().length === 0) throw new Error('Expects a duration in milliseconds.');
  try {
    return takeTime(words);
  } catch (error) {
    throw new Error('Invalid duration.', { cause: error });
  }
}

export const waitCommands: Commands = {
  wait: {
    usage: 'TIME [srv-removable BACKEND/SERVER|be-removable BACKEND]',
    summary: 'waits that long, or until it can be deleted',
    level: 'user',
    async run(words, session) {
      if (words.rest().slice(0, 2).includes('-h'))
        return [`Usage: wait ${this.usage} : ${this.summary}`];
      const { engine } = session;
      const { clock } = engine;
      const deadline = clock.now + takeDuration(words);
      const condition = words.rest().length === 0 ? null : takeKeyword(CONDITIONS, words)[1];
      if (condition !== null) needLevel(session, 'admin');
      if (condition === serverRemovable && words.rest().length === 0)
        throw new Error('Missing server name (<backend>/<server>).');
      const holds = condition && orFail(() => condition(words, engine));
      endOf(words);
      while (!session.closed) {
        const left = deadline - clock.tick();
        if (holds === null ? left <= 0 : orFail(holds)) return message('Done.');
        if (left <= 0) throw new Error('Wait delay expired.');
        await new Promise<void>((resolve) => clock.after(Math.min(left, POLL_INTERVAL), resolve));
      }
      // What follows a wait must not run early, just because nobody is left to see it.
      session.close();
      return [];
    },
  },
};
