// A syslog message, and the headers that it is written with and read from.
import { hostname } from 'node:os';
import { dateWriter, MONTHS } from '../../base/dates.js';
import type { LogHeader } from '../../model/generated/types.js';

/** A field that the message lacks is empty. */
export interface Message {
  level: number;
  /** -1 leaves it to the target. */
  facility: number;
  /** Milliseconds since 1970. */
  time: number;
  /** The time as a sender wrote it in an RFC 5424 header. */
  isoTime: string;
  hostname: string;
  tag: string;
  pid: string;
  id: string;
  structuredData: string;
  text: string;
}

const NOTICE = 5;
const MAX_PRIORITY = 191;
const RFC5424 = /^1 (\S+) (\S+) (\S+) (\S+) (\S+) (-|(?:\[(?:[^\\\]]|\\.)*])+)(?: |$)/;
const RFC3164 = /^([A-Z][a-z]{2}) ([ \d]\d) (\d\d):(\d\d):(\d\d) /;
const HOST = /^([^\s[]*[^\s:[]) /;
const TAG = /^([^\s:[]+)(?:\[([^\s\]]*)])?: ?/;

export function newMessage(time: number, text: string): Message {
  return {
    level: NOTICE,
    facility: -1,
    time,
    isoTime: '',
    hostname: '',
    tag: '',
    pid: '',
    id: '',
    structuredData: '',
    text,
  };
}

/** Moves what the pattern matches out of the message's text. */
function take(message: Message, pattern: RegExp): string[] | null {
  const parts = pattern.exec(message.text);
  if (parts !== null) message.text = message.text.slice(parts[0].length);
  return parts && parts.slice(1);
}

/** RFC 3164 has no year, so it is the one that puts the date nearest to now. */
function localTime([month, ...rest]: string[], now: number): number {
  const [day, hours, minutes, seconds] = rest.map(Number);
  const today = new Date(now);
  const index = MONTHS.indexOf(month);
  const year = today.getFullYear() + Math.round((today.getMonth() - index) / 12);
  return index < 0 ? now : new Date(year, index, day, hours, minutes, seconds).getTime();
}

/** Whatever is no header stays in the text. */
export function parseMessage(now: number, text: string): Message {
  const message = newMessage(now, text);
  const priority = Number(/^<(\d{1,3})>/.exec(text)?.[1]);
  if (!(priority <= MAX_PRIORITY)) return message;
  message.text = text.slice(text.indexOf('>') + 1);
  message.facility = priority >> 3;
  message.level = priority & 7;
  const fields = take(message, RFC5424)?.map((field) => (field === '-' ? '' : field));
  if (fields !== undefined) {
    [, message.hostname, message.tag, message.pid, message.id, message.structuredData] = fields;
    const time = /^\d{4}-\d\d-\d\dT/.test(fields[0]) ? Date.parse(fields[0]) : NaN;
    if (time >= 0) Object.assign(message, { time, isoTime: fields[0] });
    return message;
  }
  const date = take(message, RFC3164);
  if (date === null) return message;
  message.time = localTime(date, now);
  [message.hostname] = take(message, HOST) ?? [''];
  [message.tag, message.pid = ''] = take(message, TAG) ?? [''];
  return message;
}

export type Header = (message: Message, facility: number, level: number) => string;

export function compileHeader(form: LogHeader): Header {
  if (form === 'raw') return () => '';
  if (form === 'short') return (_, __, level) => `<${level}>`;
  if (form === 'priority') return (_, facility, level) => `<${facility * 8 + level}>`;
  if (form === 'local' || form === 'rfc3164') {
    const date = dateWriter('syslog');
    const machine = hostname();
    return ({ time, hostname: name, tag, pid }, facility, level) => {
      const host = form === 'local' ? '' : `${name || machine} `;
      const program = tag === '' ? '' : pid === '' ? `${tag}: ` : `${tag}[${pid}]: `;
      return `<${facility * 8 + level}>${date(time)} ${host}${program}`;
    };
  }
  const iso = dateWriter('iso');
  const date = ({ isoTime, time }: Message): string => isoTime || iso(time);
  if (form === 'iso') return (message) => `${date(message)} `;
  if (form === 'timed') return (message, _, level) => `<${level}>${date(message)} `;
  return (message, facility, level) => {
    const { hostname: name, tag, pid, id, structuredData } = message;
    const origin = `${name || '-'} ${tag || '-'} ${pid || '-'} ${id || '-'}`;
    return `<${facility * 8 + level}>1 ${date(message)} ${origin} ${structuredData || '-'} `;
  };
}
