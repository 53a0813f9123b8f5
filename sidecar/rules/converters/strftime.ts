// The formats of strftime(3) in the C locale, with GNU's flags and widths.

export const MONTHS =
  'January February March April May June July August September October November December'.split(
    ' ',
  );
export const WEEKDAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');

const DAY = 86_400_000;
const WIDEST = 128;

export interface Moment {
  /** Since 1970. */
  readonly seconds: number;
  readonly nanoseconds: number;
  /** Its UTC fields are what a clock in the zone shows. */
  readonly wall: Date;
  readonly minutesEast: number;
}

export type Spell = (moment: Moment) => string;

function dayOfYear(wall: Date): number {
  const newYear = new Date(wall).setUTCMonth(0, 1);
  return (wall.getTime() - newYear) / DAY;
}

const daysSinceMonday = (wall: Date): number => (wall.getUTCDay() + 6) % 7;
const hourOfTwelve = (wall: Date): number => wall.getUTCHours() % 12 || 12;

/** An ISO 8601 week belongs to the year that holds its Thursday. */
function thursdayOfWeek(wall: Date): Date {
  return new Date(wall.getTime() + (3 - daysSinceMonday(wall)) * DAY);
}

type NumberField = [width: number, padding: string, read: (moment: Moment) => number];

const NUMBERS: Record<string, NumberField | undefined> = {
  C: [2, '0', ({ wall }) => Math.floor(wall.getUTCFullYear() / 100)],
  d: [2, '0', ({ wall }) => wall.getUTCDate()],
  e: [2, ' ', ({ wall }) => wall.getUTCDate()],
  g: [2, '0', ({ wall }) => thursdayOfWeek(wall).getUTCFullYear() % 100],
  G: [1, '0', ({ wall }) => thursdayOfWeek(wall).getUTCFullYear()],
  H: [2, '0', ({ wall }) => wall.getUTCHours()],
  I: [2, '0', ({ wall }) => hourOfTwelve(wall)],
  j: [3, '0', ({ wall }) => dayOfYear(wall) + 1],
  k: [2, ' ', ({ wall }) => wall.getUTCHours()],
  l: [2, ' ', ({ wall }) => hourOfTwelve(wall)],
  m: [2, '0', ({ wall }) => wall.getUTCMonth() + 1],
  M: [2, '0', ({ wall }) => wall.getUTCMinutes()],
  s: [1, ' ', ({ seconds }) => seconds],
  S: [2, '0', ({ wall }) => wall.getUTCSeconds()],
  u: [1, '0', ({ wall }) => daysSinceMonday(wall) + 1],
  U: [2, '0', ({ wall }) => Math.floor((dayOfYear(wall) + 7 - wall.getUTCDay()) / 7)],
  V: [2, '0', ({ wall }) => Math.floor(dayOfYear(thursdayOfWeek(wall)) / 7) + 1],
  w: [1, '0', ({ wall }) => wall.getUTCDay()],
  W: [2, '0', ({ wall }) => Math.floor((dayOfYear(wall) + 7 - daysSinceMonday(wall)) / 7)],
  y: [2, '0', ({ wall }) => wall.getUTCFullYear() % 100],
  Y: [1, '0', ({ wall }) => wall.getUTCFullYear()],
};

function spellOffset({ minutesEast }: Moment): string {
  const minutes = Math.abs(minutesEast);
  const digits = String(Math.floor(minutes / 60) * 100 + (minutes % 60)).padStart(4, '0');
  return (minutesEast < 0 ? '-' : '+') + digits;
}

const TEXTS: Record<string, Spell | undefined> = {
  a: ({ wall }) => WEEKDAYS[wall.getUTCDay()].slice(0, 3),
  A: ({ wall }) => WEEKDAYS[wall.getUTCDay()],
  b: ({ wall }) => MONTHS[wall.getUTCMonth()].slice(0, 3),
  B: ({ wall }) => MONTHS[wall.getUTCMonth()],
  n: () => '\n',
  p: ({ wall }) => (wall.getUTCHours() < 12 ? 'AM' : 'PM'),
  P: ({ wall }) => (wall.getUTCHours() < 12 ? 'am' : 'pm'),
  t: () => '\t',
  z: spellOffset,
  '%': () => '%',
};

const SHORTHANDS: Record<string, string | undefined> = {
  c: '%a %b %e %H:%M:%S %Y',
  D: '%m/%d/%y',
  F: '%Y-%m-%d',
  h: '%b',
  r: '%I:%M:%S %p',
  R: '%H:%M',
  T: '%H:%M:%S',
  x: '%m/%d/%y',
  X: '%H:%M:%S',
};

/** Each locale abbreviates only the zones near it. Intl is slow, so it is asked once an offset. */
function localZoneName(): Spell {
  const names = new Map<number, string>();
  const lookUp = (moment: Moment): string => {
    for (const locale of ['en-US', 'en-GB', 'en-AU', 'en-IN', 'en-ZA', 'en-NZ', 'ja-JP']) {
      const parts = new Intl.DateTimeFormat(locale, { timeZoneName: 'short' }).formatToParts(
        moment.seconds * 1000,
      );
      const name = parts.find(({ type }) => type === 'timeZoneName')?.value ?? '';
      if (/^[A-Z]+$/.test(name)) return name;
    }
    return spellOffset(moment).replace(/00$/, '');
  };
  return (moment) => {
    const name = names.get(moment.minutesEast) ?? lookUp(moment);
    names.set(moment.minutesEast, name);
    return name;
  };
}

function compileField(field: string, local: boolean): Spell {
  const [, flags, widthText, letter] = /^%([-_0^#]*)(\d*)[EO]?(.?)/s.exec(field) as string[];
  const width = Number(widthText);
  if (width > WIDEST) throw new Error(`"${field}" is wider than ${WIDEST}`);
  if (letter === 'N')
    return ({ nanoseconds }) =>
      String(nanoseconds)
        .padStart(9, '0')
        .slice(0, width || 9);

  const paddingFlag = flags.replace(/[#^]/g, '').at(-1);
  const number = NUMBERS[letter];
  const usualPadding = paddingFlag === undefined ? (number?.[1] ?? ' ') : ' ';
  const padding = paddingFlag === '0' ? '0' : usualPadding;
  if (number !== undefined) {
    const [usualWidth, , read] = number;
    const least = paddingFlag === '-' ? width : Math.max(width, usualWidth);
    return (moment) => String(read(moment)).padStart(least, padding);
  }

  let spell = TEXTS[letter];
  const shorthand = SHORTHANDS[letter];
  if (shorthand !== undefined) spell = compileStrftime(shorthand, local);
  if (letter === 'Z') spell = local ? localZoneName() : () => 'GMT';
  if (spell === undefined) throw new Error(`unknown date format "${field}"`);
  const swaps = flags.includes('#');
  const lowers = letter === 'P' || (swaps && 'pZ'.includes(letter));
  const raises = flags.includes('^') || (swaps && 'aAbBh'.includes(letter));
  return (moment) => {
    const text = spell(moment).padStart(width, padding);
    if (lowers) return text.toLowerCase();
    return raises ? text.toUpperCase() : text;
  };
}

/** `%N` is the fraction of the second, cut to its width. `local` decides the name for `%Z`. */
export function compileStrftime(format: string, local: boolean): Spell {
  const pieces = format
    .split(/(%[-_0^#]*\d*[EO]?.?)/s)
    .map((piece, index): Spell => (index % 2 === 0 ? () => piece : compileField(piece, local)));
  return (moment) => pieces.reduce((text, piece) => text + piece(moment), '');
}
