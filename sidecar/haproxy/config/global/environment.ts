// The global keywords that set environment variables, and variables of the scope "proc".
import { joinWords } from '../../../rules/syntax.js';
import { launch } from '../launch.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite } from '../proxy.js';
import { onGlobal, type GlobalKeyword } from './keyword.js';

/** Linux passes no longer one to a program. Without a limit, each line could double the last. */
const MAX_VALUE_LENGTH = 128 * 1024;

function setEnv(overwrite: boolean): GlobalKeyword {
  return onGlobal((words, { env }) => {
    const name = textOf(words.take('the name'));
    const value = textOf(words.take('the value'));
    if (!/^[^=\0]+$/.test(name)) throw new Error(`"${name}" cannot be the name of a variable`);
    if (value.length > MAX_VALUE_LENGTH)
      throw new Error(`a variable can have at most ${MAX_VALUE_LENGTH} characters`);
    if (overwrite || !Object.hasOwn(env, name)) env[name] = value;
  });
}

function setVariable(action: string, what: string): GlobalKeyword {
  return (words, { whole, place }) => {
    const rule = [`${action}(${words.take('the name')})`, words.take(what)];
    whole.global.variables.push({ value: joinWords(rule), place });
  };
}

export const environmentKeywords: Keywords<LineSite> = {
  setenv: setEnv(true),
  presetenv: setEnv(false),
  unsetenv: onGlobal((words, { env }) => {
    for (const name of [words.take('the name'), ...words.takeRest()]) delete env[textOf(name)];
  }),
  resetenv: onGlobal((words, { env }) => {
    const kept = [...words.takeRest().map(textOf), 'HAPROXY_CFGFILES', 'HAPROXY_LOCALPEER'];
    for (const name of Object.keys(env)) if (!kept.includes(name)) delete env[name];
  }),
  localpeer: (words, { whole, place }) => {
    const name = textOf(words.take('the name'));
    if (launch()?.localPeer === undefined) whole.global.env.HAPROXY_LOCALPEER = name;
    else whole.notices.push(`${place}  this line has no effect, since -L names the peer`);
  },
  // There is one process either way, and it reloads in place.
  'master-worker': onGlobal((words, { env }) => {
    words.accept('no-exit-on-failure');
    env.HAPROXY_MWORKER = '1';
  }),
  'set-var': setVariable('set-var', 'the expression'),
  'set-var-fmt': setVariable('set-var-fmt', 'the format'),
};
