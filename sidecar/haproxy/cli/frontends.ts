// CLI commands that stop a listener taking connections, for a while or for good.
import { edit, overlay } from '../../runtime/edits.js';
import { endOf, type Command, type Commands } from './command.js';
import { takeListener } from './names.js';

function switcher(disabled: true | undefined, summary: string): Command {
  return {
    usage: 'FRONTEND',
    summary,
    level: 'admin',
    async run(words, { engine }) {
      await edit(engine, () => {
        const stored = takeListener(words, engine);
        endOf(words);
        if (stored.spec.disabled === disabled)
          throw new Error(`Frontend is already ${disabled ? 'paused' : 'enabled'}.`);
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
    async run(words, { engine }) {
      await edit(engine, () => {
        const { name } = takeListener(words, engine);
        endOf(words);
        return { remove: [{ kind: 'listener', name }] };
      });
      return [];
    },
  },
};
