// CLI commands for the secrets that serve tokens and session tickets.
import type { Secret } from '../../model/generated/types.js';
import { edit, overlay } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { textOf } from '../config/lines.js';
import { endOf, message, plain, type Command, type Commands } from './command.js';

export const NO_CERTIFICATE =
  "Can't display the certificate: Not found or the certificate is a bundle!";

/** `fields` runs when no other update is under way. */
function change(engine: Engine, name: string, fields: () => Secret): Promise<void> {
  return edit(engine, () => {
    const changed = fields();
    const stored = engine.store.get('secret', name);
    return { put: stored === undefined ? [] : [overlay(stored, changed)] };
  });
}

function tokenSwitch(verb: string, jwt: 'on' | 'off', summary: string): Command {
  return {
    usage: 'NAME',
    summary,
    level: 'admin',
    async run(words, { engine }) {
      if (words.rest().length === 0) throw new Error(`'${verb} ssl cert' expects a filename`);
      const name = textOf(words.take('the name'));
      endOf(words);
      await change(engine, name, () => {
        if (!engine.shared.secrets.get(name)?.chain.length) throw new Error(NO_CERTIFICATE);
        return { jwt };
      });
      return [];
    },
  };
}

function ticketFiles({ shared }: Engine): string[] {
  return [...shared.secrets.values()].flatMap(({ name, ticketKeys }) =>
    ticketKeys.length > 0 ? name : [],
  );
}

export const secretUseCommands: Commands = {
  'add ssl jwt': tokenSwitch('add', 'on', 'lets a certificate verify and decrypt tokens'),
  'del ssl jwt': tokenSwitch('del', 'off', 'keeps a certificate from serving tokens'),
  'show ssl jwt': plain('operator', 'lists the certificates that serve tokens', ({ engine }) => {
    const allowed = [...engine.shared.secrets.values()].filter(({ tokenUse }) => tokenUse === 'on');
    return ['# filename', ...allowed.map(({ name }) => name).sort()];
  }),
  'show tls-keys': {
    usage: '',
    summary: 'lists the files of ticket keys',
    level: 'operator',
    run(words, { engine }) {
      if (words.rest().length > 0) throw new Error('The keys themselves are never shown.');
      return ['# id (file)', ...ticketFiles(engine).map((name, id) => `${id} (${name})`)];
    },
  },
  'set ssl tls-key': {
    usage: '#ID|FILE KEY',
    summary: 'adds the next ticket key, and drops the oldest',
    level: 'admin',
    async run(words, { engine }) {
      const command = "'set ssl tls-key'";
      if (words.rest().length !== 2)
        throw new Error(`${command} expects a filename and the new TLS key in base64 encoding.`);
      const given = textOf(words.take('the file'));
      const key = Buffer.from(words.take('the key'), 'base64');
      const name = ticketFiles(engine).find((one, id) => given === one || given === `#${id}`);
      if (name === undefined) throw new Error(`${command} unable to locate referenced filename`);
      await change(engine, name, () => {
        const [oldest, ...rest] = engine.shared.secrets.need(name).ticketKeys;
        if (key.length !== oldest.length)
          throw new Error(`${command} received a key of wrong size.`);
        const ticketKeys = [...rest, key].map((one) => one.toString('base64')).join('\n');
        return { ticketKeys, ticketKeysFile: undefined };
      });
      return message('TLS ticket key updated!');
    },
  },
};
