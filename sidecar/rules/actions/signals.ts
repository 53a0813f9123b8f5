// Actions that tell somebody something: the client, the log, or the network.
import { didYouMean } from '../../base/suggest.js';
import { SocketOptions } from '../../net/socket-options.js';
import type { Action } from '../keyword.js';
import { LOG_LEVELS, toInt } from '../sample.js';
import { ANY_PHASE, fieldValueOf, takeFieldName } from './headers.js';
import { andGoOn } from './rewrites.js';

function packetMarker(names: string[], kind: 'mark' | 'tos'): Action {
  return {
    names,
    args: 'NUMBER|EXPRESSION',
    summary: `Sets the ${kind === 'mark' ? 'netfilter mark' : 'TOS byte'} of packets to the client. It needs the native addon.`,
    phases: ANY_PHASE,
    compile(words, site) {
      const text = words.take('the value');
      const read = /^(\d+|0x[\da-f]+)$/i.test(text) ? () => Number(text) : site.expression(text);
      const options = new SocketOptions(names[0]);
      return andGoOn((context) => {
        const { socket } = context.session;
        const value = toInt(read(context) ?? '');
        const option = kind === 'tos' && socket.remote.family === 'ipv6' ? 'trafficClass' : kind;
        if (value !== undefined) options.set(socket, option, Number(value));
      });
    },
  };
}

export const signalActions: Action[] = [
  {
    names: ['early-hint'],
    args: 'NAME FORMAT',
    summary: 'Adds a field to a 103 response, which is sent when the rule set ends or waits.',
    phases: ['request'],
    compile(words, site) {
      const name = takeFieldName(words);
      const format = site.format(words.take('the format'));
      return andGoOn((context) =>
        (context.state.hints ??= []).push(name, fieldValueOf(format(context))),
      );
    },
  },
  {
    names: ['set-log-level'],
    args: 'LEVEL|silent',
    summary: "Sets the level of this stream's log line, or drops the line.",
    phases: ANY_PHASE,
    compile(words) {
      const level = words.take('the level');
      const levels = [...LOG_LEVELS, 'silent'];
      if (!levels.includes(level))
        throw new Error(`unknown level "${level}"${didYouMean(level, levels)}`);
      return andGoOn(({ state }) => (state.logLevel = level));
    },
  },
  {
    names: ['do-log'],
    args: '[profile NAME]',
    summary: "Writes a line to the listener's log now.",
    phases: ANY_PHASE,
    compile(words, { origin }) {
      const profile = words.accept('profile') ? words.take('the profile') : undefined;
      return andGoOn((context) =>
        context.listener.settings.log?.writeNow(context, origin, profile),
      );
    },
  },
  packetMarker(['set-fc-mark', 'set-mark'], 'mark'),
  packetMarker(['set-fc-tos', 'set-tos'], 'tos'),
];
