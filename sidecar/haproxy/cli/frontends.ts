// CLI commands that stop a listener taking connections, for a while or for good.
import { SOURCES } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import { edit, overlay } from '../../runtime/edits.js';
import { textOf } from '../config/lines.js';
import { endOf, type CliSession, type Command, type Commands } from './command.js';
import { takeListener } from './names.js';

/** Whether the next word names a frontend that its file has disabled, or a command has removed. */
function isShutDown(words: Words, { engine: { store }, host }: CliSession): boolean {
  const name = textOf(words.rest()[0] ?? '');
  if (store.get('listener', name) !== undefined) return false;
  if (host.haproxy()?.global.disabledFrontends.has(name)) return true;
  return SOURCES.some((source) => store.list(source, 'listener').some((one) => one.name === name));
}

function switcher(disabled: true | undefined, summary: string): Command {
  return {
    usage: 'FRONTEND',
    summary,
    level: 'admin',
    async run(words, session) {
      const { engine } = session;
      await edit(engine, () => {
        const verb = disabled ? 'disable' : 'enable';
        if (isShutDown(words, session))
          throw new Error(`Frontend was previously shut down, cannot ${verb}.`);
        const stored = takeListener(words, engine);
        endOf(words);
        if (stored.spec.disabled === disabled) throw new Error(`All sockets are already ${verb}d.`);
        return { put: [overlay(stored, { disabled })] };
      });
      return [];
    },
  };
}

export const frontendCommands: Commands = {
  'disable frontend': switcher(true, 'takes no new connections; the open ones go on'),
  'enable frontend': switcher(undefined, 'takes connections again'),
  'shutdown frontend': {
    usage: 'FRONTEND',
    summary: 'deletes a frontend; its connections drain',
    level: 'admin',
    async run(words, session) {
      const { engine } = session;
      await edit(engine, () => {
        if (isShutDown(words, session)) throw new Error('Frontend was already shut down.');
        const { name } = takeListener(words, engine);
        endOf(words);
        return { remove: [{ kind: 'listener', name }] };
      });
      return [];
    },
  },
};
