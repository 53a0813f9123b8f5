// Actions that tell somebody something: the client, the log, or the network.
import { didYouMean, lookUp } from '../../base/suggest.js';
import { SocketOptions } from '../../net/socket-options.js';
import { Truth, type Question } from '../conditions.js';
import { Outcome } from '../context.js';
import type { Action, ActionSite, Read, Words } from '../keyword.js';
import type { Rule } from '../rule-set.js';
import { LOG_LEVELS, toInt } from '../sample.js';
import { ANY_PHASE, fieldValueOf, takeFieldName } from './headers.js';
import { andGoOn } from './rewrites.js';

function takeNumber(words: Words, site: ActionSite): Read {
  const text = words.take('the value');
  return /^(\d+|0x[\da-f]+)$/i.test(text) ? () => Number(text) : site.expression(text);
}

function serverMarker(kind: 'mark' | 'tos'): Action {
  return {
    names: [`set-bc-${kind}`],
    args: 'NUMBER|EXPRESSION',
    summary: `Sets the ${kind === 'mark' ? 'netfilter mark' : 'TOS byte'} of packets to the server. It needs the native driver.`,
    phases: ['content', 'request'],
    compile(words, site) {
      const read = takeNumber(words, site);
      return andGoOn((context) => {
        const value = toInt(read(context) ?? '');
        if (value !== undefined) (context.state.serverMarks ??= {})[kind] = Number(value);
      });
    },
  };
}

function packetMarker(names: string[], kind: 'mark' | 'tos'): Action {
  return {
    names,
    args: 'NUMBER|EXPRESSION',
    summary: `Sets the ${kind === 'mark' ? 'netfilter mark' : 'TOS byte'} of packets to the client. It needs the native addon.`,
    phases: ANY_PHASE,
    compile(words, site) {
      const read = takeNumber(words, site);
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

/** HAProxy sends a 103 for each run of `early-hint` rules. */
export function sendingHints<R extends Rule>(rule: R, index: number, rules: readonly R[]): R {
  if (rule.action === 'early-hint' || rules[index - 1]?.action !== 'early-hint') return rule;
  const condition: Question = (context) => {
    if (context.state.hints !== null) context.sendHints();
    return rule.condition?.(context) ?? Truth.Yes;
  };
  return { ...rule, condition };
}

export const signalActions: Action[] = [
  {
    names: ['early-hint'],
    args: 'NAME FORMAT',
    summary: 'Adds a field to a 103 response, which is sent when the rule set ends or waits.',
    phases: ['request'],
    compile(words, site) {
      const name = takeFieldName(words);
      const format = site.format(words.take('the format'), 'head');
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
  serverMarker('mark'),
  serverMarker('tos'),
  {
    names: ['expect-proxy'],
    args: 'layer4',
    summary: 'Has this connection start with a header of the PROXY protocol.',
    phases: ['connection'],
    compile(words, { origin }) {
      if (!words.accept('layer4') || origin !== 'tcp-req-conn')
        throw new Error('write "expect-proxy layer4", in connection rules');
      return andGoOn(({ session }) => (session.expectsProxyProtocol = true));
    },
  },
  {
    names: ['expect-netscaler-cip'],
    args: 'layer4',
    summary:
      "Has this connection start with a NetScaler's client IP header. Its magic number is the bind's, or 0.",
    phases: ['connection'],
    compile(words, { origin }) {
      if (!words.accept('layer4') || origin !== 'tcp-req-conn')
        throw new Error('write "expect-netscaler-cip layer4", in connection rules');
      return andGoOn(({ session }) => (session.expectsNetscaler = true));
    },
  },
  {
    names: ['switch-mode'],
    args: 'http [proto h1|h2]',
    summary: "Serves a TCP listener's connection as HTTP from here on, its rules included.",
    phases: ['content'],
    compile(words, { asHaproxy }) {
      if (!words.accept('http')) throw new Error('the only mode to switch to is http');
      const protocol = words.accept('proto')
        ? lookUp({ h1: 'http1', h2: 'http2' } as const, words.take('the protocol'), 'protocol')
        : undefined;
      return (context) => {
        if (context.mode === 'http') return asHaproxy ? Outcome.Allow : Outcome.Next;
        context.switchToHttp(protocol);
        return Outcome.Stop;
      };
    },
  },
  packetMarker(['set-fc-mark', 'set-mark'], 'mark'),
  packetMarker(['set-fc-tos', 'set-tos'], 'tos'),
];
