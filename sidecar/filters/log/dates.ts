// The forms of dates in logs.

const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');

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

const WRITERS = {
  plain: (date: Date): string => common(asLocal(date)),
  gmt: (date: Date): string => `${common(date)} +0000`,
  zoned: (date: Date): string => `${common(asLocal(date))} ${zone(date)}`,
  syslog: (date: Date): string =>
    `${MONTHS[date.getMonth()]} ${String(date.getDate()).padStart(2)} ${asLocal(date).toISOString().slice(11, 19)}`,
};

export function dateWriter(form: keyof typeof WRITERS): (milliseconds: number) => string {
  return eachSecond(WRITERS[form]);
}
