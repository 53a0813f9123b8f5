// CLI commands about the client's own connection.
import { Words } from '../../rules/keyword.js';
import type { CliLevel } from '../config/global.js';
import { textOf } from '../config/lines.js';
import { oneOf, takeOptions, takeTime } from '../config/values.js';
import { takeOr } from './checks.js';
import { endOf, message, plain, type Command, type Commands } from './command.js';

const SEVERITIES = ['none', 'number', 'string'] as const;

function lowering(level: CliLevel): Command {
  return plain(level, `lowers this connection's level to ${level}`, (session) => {
    session.level = level;
    session.preferences.switches.clear();
    return [];
  });
}

function modeSwitch(name: 'expert-mode' | 'experimental-mode'): Command {
  return {
    usage: '[on|off]',
    summary: 'shows or sets the mode, which no command here needs',
    level: 'admin',
    run(words, { preferences: { switches } }) {
      if (words.rest().length === 0)
        return message(`${name} is ${switches.has(name) ? 'ON' : 'OFF'}`);
      const on = oneOf(words, ['on', 'off']) === 'on';
      endOf(words);
      if (on) switches.add(name);
      else switches.delete(name);
      return [];
    },
  };
}

export const preferenceCommands: Commands = {
  prompt: {
    usage: '[n|i|p|timed]...',
    summary:
      'closes after a line (n), stays open (i), or prompts too (p); alone, switches the prompt',
    level: 'user',
    run(words, { preferences }) {
      if (words.accept('help')) return [`prompt ${this.usage} : ${this.summary}`];
      let { mode, timedPrompt } = preferences;
      if (words.rest().length === 0) mode = mode === 'prompt' ? 'single' : 'prompt';
      takeOptions(words, {
        n: () => (mode = 'single'),
        i: () => (mode = 'interactive'),
        p: () => (mode = 'prompt'),
        timed: () => {
          mode = 'prompt';
          timedPrompt = !timedPrompt;
        },
      });
      Object.assign(preferences, { mode, timedPrompt });
      return [];
    },
  },
  quit: plain('user', 'closes the connection', (session) => {
    session.close();
    return [];
  }),
  echo: {
    usage: 'TEXT',
    summary: 'prints the text',
    level: 'user',
    run: (words) =>
      words.rest().length === 0 ? [{ raw: '\n' }] : message(textOf(words.takeRest().join(' '))),
  },
  operator: lowering('operator'),
  user: lowering('user'),
  'expert-mode': modeSwitch('expert-mode'),
  'experimental-mode': modeSwitch('experimental-mode'),
  'show cli level': plain('user', "this connection's level", ({ level }) => message(level)),
  'set severity-output': {
    usage: 'none|number|string',
    summary: 'starts each message with its severity',
    level: 'user',
    run(words, { preferences }) {
      const severity = SEVERITIES.find((one) => words.accept(one));
      if (severity === undefined)
        throw new Error("one of 'none', 'number', 'string' is a required argument");
      preferences.severity = severity;
      return [];
    },
  },
  'set timeout cli': {
    usage: 'SECONDS',
    summary: 'how long this connection may be silent',
    level: 'user',
    run(words, { preferences }) {
      const text = takeOr(words, 'Expects an integer value.').replace(/^\d+$/, '$&s');
      const timeout = /^\d+(us|ms|[smhd])$/.test(text) ? takeTime(new Words([text])) : 0;
      if (timeout === 0) throw new Error('Invalid timeout value.');
      preferences.timeout = timeout;
      return [];
    },
  },
};
