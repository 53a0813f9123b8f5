// Converters between times since 1970 and dates as text.
import type { RuleContext, Site } from '../context.js';
import type { Converter } from '../keyword.js';
import { parseInteger } from '../sample.js';
import { onInteger, onText } from './inputs.js';
import { compileStrftime, MONTHS, WEEKDAYS, type Moment } from './strftime.js';

const UNITS = {
  s: { noun: 'seconds', digits: 0 },
  ms: { noun: 'milliseconds', digits: 3 },
  us: { noun: 'microseconds', digits: 6 },
};

type Unit = keyof typeof UNITS;

/** The years 1 to 9999. */
const FIRST_SECOND = -62_135_596_800;
const LAST_SECOND = 253_402_300_799;

function momentReader(
  unit: Unit,
  offsetText: string,
  local: boolean,
): (time: bigint) => Moment | undefined {
  const offset = BigInt(parseInteger(offsetText));
  const perSecond = 10n ** BigInt(UNITS[unit].digits);
  return (time) => {
    const fraction = (((time + offset) % perSecond) + perSecond) % perSecond;
    const seconds = Number((time + offset - fraction) / perSecond);
    if (seconds < FIRST_SECOND || seconds > LAST_SECOND) return undefined;
    const minutesEast = local ? -Math.round(new Date(seconds * 1000).getTimezoneOffset()) : 0;
    return {
      seconds,
      nanoseconds: Number((fraction * 1_000_000_000n) / perSecond),
      wall: new Date((seconds + minutesEast * 60) * 1000),
      minutesEast,
    };
  };
}

function formatter(name: string, unit: Unit, local: boolean): Converter {
  const zone = local ? 'local time' : 'UTC';
  const fraction = unit === 's' ? '' : `; %${UNITS[unit].digits}N is the fraction`;
  const summary = `A time in ${UNITS[unit].noun} since 1970 as ${zone}, in a format of strftime${fraction}.`;
  return onInteger(name, 'format[,offset]', 'str', summary, ([format, offset], site) => {
    const spell = compileStrftime(format, local);
    // Whatever its manual says, HAProxy counts the offset in seconds.
    const zeros = site.asHaproxy ? '0'.repeat(UNITS[unit].digits) : '';
    const readMoment = momentReader(unit, (offset || '0') + zeros, local);
    return (time) => {
      const moment = readMoment(time);
      return moment && spell(moment);
    };
  });
}

function compileHttpDate(
  [offset, unit = 's']: readonly string[],
  { asHaproxy }: Site,
): (time: bigint) => string | undefined {
  if (unit !== 's' && unit !== 'ms' && unit !== 'us')
    throw new Error('the unit of http_date is s, ms or us');
  const readMoment = momentReader(unit, offset || '0', false);
  const whole = compileStrftime('%a, %d %b %4Y %T GMT', false);
  const precise = compileStrftime(`%a, %d %b %4Y %T.%${UNITS[unit].digits}N GMT`, false);
  return (time) => {
    const moment = readMoment(time);
    if (moment !== undefined && asHaproxy && unit !== 's') {
      // HAProxy writes the fraction without leading zeros.
      const fraction = moment.nanoseconds / 10 ** (9 - UNITS[unit].digits);
      return whole(moment).replace(' GMT', `.${fraction} GMT`);
    }
    return moment && (moment.nanoseconds === 0 ? whole : precise)(moment);
  };
}

const SHORT_DAY = `(?:${WEEKDAYS.map((day) => day.slice(0, 3)).join('|')})`;
const LONG_DAY = `(?:${WEEKDAYS.join('|')})`;
const MONTH = '(?<month>[A-Z][a-z]{2})';
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`;

/** RFC 9110, section 5.6.7. */
const HTTP_DATES = [
  String.raw`^${SHORT_DAY}, (?<day>\d\d) ${MONTH} (?<year>\d{4}) ${TIME} GMT$`,
  String.raw`^${LONG_DAY}, (?<day>\d\d)-${MONTH}-(?<year>\d\d) ${TIME} GMT$`,
  String.raw`^${SHORT_DAY} ${MONTH} (?<day>[ \d]\d) ${TIME} (?<year>\d{4})$`,
].map((source) => new RegExp(source));

/** A year of two digits is the latest that is at most 50 years ahead. */
function fullYear(digits: string, { clock }: RuleContext): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date(clock.epoch + clock.now).getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}

function parseHttpDate(text: string, context: RuleContext): number | undefined {
  const fields = HTTP_DATES.find((form) => form.test(text))?.exec(text)?.groups;
  if (fields === undefined) return undefined;
  const month = MONTHS.findIndex((name) => name.startsWith(fields.month));
  const date = new Date(0);
  date.setUTCFullYear(fullYear(fields.year, context), month, Number(fields.day));
  // A day that the month lacks rolls over into another month.
  if (date.getUTCMonth() !== month) return undefined;
  return date.setUTCHours(Number(fields.hour), Number(fields.minute), Number(fields.second)) / 1000;
}

/** HAProxy overlooks what follows a date, and puts the years from 60 on in the last century. */
function asHaproxyReads(text: string): string {
  return text
    .replace(/ GMT.*/s, ' GMT')
    .replace(/^(\w{3})\w+, (\d\d)-(\w+)-([6-9]\d) /, '$1, $2 $3 19$4 ');
}

export const dateConverters: Converter[] = [
  onText(
    'date',
    '',
    'int',
    "The seconds since 1970 of a date in any of HTTP's three forms.",
    (_, { asHaproxy }) =>
      asHaproxy ? (text, context) => parseHttpDate(asHaproxyReads(text), context) : parseHttpDate,
  ),
  onInteger(
    'http_date',
    '[offset][,unit]',
    'str',
    'A time since 1970 as an HTTP date. Time and offset are in s, or else in ms or us.',
    compileHttpDate,
  ),
  formatter('utime', 's', false),
  formatter('ltime', 's', true),
  formatter('ms_utime', 'ms', false),
  formatter('ms_ltime', 'ms', true),
  formatter('us_utime', 'us', false),
  formatter('us_ltime', 'us', true),
];
