// The forms of dates in logs and formats.

export const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');

export function pad(value: number, digits: number): string {
  return String(Math.floor(value)).padStart(digits, '0');
}

/** Remembers the text of the last second that it was asked for. */
function eachSecond(write: (date: Date) => string): (milliseconds: number) => string {
  let second = -1;
  let text = '';
  return (milliseconds) => {
    if (Math.floor(milliseconds / 1000) !== second) {
      second = Math.floor(milliseconds / 1000);
      text = write(new Date(milliseconds));
    }
    return text;
  };
}

/** A date whose UTC fields are the local ones. */
function asLocal(date: Date): Date {
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
}

function common(date: Date): string {
  return `${pad(date.getUTCDate(), 2)}/${MONTHS[date.getUTCMonth()]}/${date.getUTCFullYear()}:${date.toISOString().slice(11, 19)}`;
}

function zone(date: Date): string {
  const minutes = Math.abs(date.getTimezoneOffset());
  return `${date.getTimezoneOffset() > 0 ? '-' : '+'}${pad(minutes / 60, 2)}${pad(minutes % 60, 2)}`;
}

type Writer = (milliseconds: number) => string;

/** Puts the milliseconds between two texts that change only with the second. */
function withFraction(before: (date: Date) => string, after: (date: Date) => string): Writer {
  const head = eachSecond(before);
  const tail = eachSecond(after);
  return (time) => `${head(time)}.${pad(time % 1000, 3)}${tail(time)}`;
}

const isoSeconds = (date: Date): string => date.toISOString().slice(0, 19);

const WRITERS = {
  plain: () =>
    withFraction(
      (date) => common(asLocal(date)),
      () => '',
    ),
  gmt: () => eachSecond((date) => `${common(date)} +0000`),
  zoned: () => eachSecond((date) => `${common(asLocal(date))} ${zone(date)}`),
  syslog: () =>
    eachSecond(
      (date) =>
        `${MONTHS[date.getMonth()]} ${String(date.getDate()).padStart(2)} ${isoSeconds(asLocal(date)).slice(11)}`,
    ),
  utc: () => withFraction(isoSeconds, () => 'Z'),
  /** Local, to the microsecond. */
  iso: (): Writer => {
    const head = eachSecond((date) => isoSeconds(asLocal(date)));
    const tail = eachSecond((date) => zone(date).replace(/..$/, ':$&'));
    return (time) => `${head(time)}.${pad((time % 1000) * 1000, 6)}${tail(time)}`;
  },
};

export type DateForm = keyof typeof WRITERS;

export function dateWriter(form: DateForm): Writer {
  return WRITERS[form]();
}
