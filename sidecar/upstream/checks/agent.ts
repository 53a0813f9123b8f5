// Asks an agent for its line, and reads the words of that.
import type { Agent, ServerState } from '../../model/generated/types.js';
import { PLAIN } from '../transport.js';
import { connect, probeOf, send, WAIT, type Outcome, type Run } from './run.js';
import type { CheckSettings } from './settings.js';

const MAX_WEIGHT = 256;

export interface AgentReport {
  /** The word for its health, such as "up" or "stopped". */
  health?: string;
  state?: ServerState;
  /** A factor of the configured weight. */
  weight?: number;
  maxStreams?: number;
  /** The first word that means nothing. */
  unknown?: string;
}

/** Words that it does not know are passed over. `weight` is the server's configured one. */
export function readReport(line: string, weight: number): AgentReport {
  const report: AgentReport = {};
  const most = Math.max(MAX_WEIGHT, weight);
  for (const word of line
    .split('#')[0]
    .toLowerCase()
    .split(/[ \t,]+/)) {
    const [, name, digits] = /^(maxconn:|weight:|(?=\d+%$))(\d{1,9})%?$/.exec(word) ?? [];
    const number = Number(digits);
    if (name === 'maxconn:') report.maxStreams = number || Infinity;
    else if (name !== undefined && weight === 0) continue;
    else if (name !== undefined)
      report.weight = Math.min(word.endsWith('%') ? number / 100 : number / weight, most / weight);
    else if (word === 'ready' || word === 'drain' || word === 'maint') report.state = word;
    else if (/^(up|down|fail|failed|stopped)$/.test(word)) report.health = word;
    else if (word !== '') report.unknown ??= word;
  }
  return report;
}

function readLine({ open: { bytes, complete } }: Run): Outcome {
  const [line, ...more] = bytes.toString('latin1').split(/[\r\n]/);
  if (more.length === 0 && !complete) return WAIT;
  const { health, unknown } = readReport(line, 1);
  if (health === undefined) {
    const description = unknown === undefined ? '' : `agent reports an error : ${unknown}`;
    return { status: 'CHECKED', description, line };
  }
  const [, remark] = /#\s*(.+)/.exec(line) ?? [];
  const description = `via agent : ${health}${remark ? ` (${remark})` : ''}`;
  return { status: health === 'up' ? 'L7OK' : 'L7STS', description, line };
}

export function agentSettings({ send: text = '', ...agent }: Agent): CheckSettings {
  const greeting = text === '' ? [] : [send(Buffer.from(text))];
  const probe = probeOf([connect(), ...greeting, { act: readLine }]);
  return { ...agent, probe, rise: 1, fall: 1, transport: PLAIN, likeHaproxy: true };
}
