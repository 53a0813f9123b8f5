// Words numbers for people.

const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const NONE = '–';

/** @type {(value: number | null) => string} */
export const count = (value) =>
  value === null ? NONE : COMPACT.format(Math.round(value * 10) / 10);

/** @type {(value: number | null) => string} */
export const percent = (value) => (value === null ? NONE : `${count(value * 100)}%`);

/** @param {number | null} ms */
export function duration(ms) {
  if (ms === null) return NONE;
  if (ms < 1) return `${Math.round(ms * 1000)} µs`;
  if (ms < 1000) return `${count(ms)} ms`;
  if (ms < 120_000) return `${count(ms / 1000)} s`;
  if (ms < 7_200_000) return `${Math.floor(ms / 60_000)} min`;
  return ms < 172_800_000 ? `${Math.floor(ms / 3_600_000)} h` : `${Math.floor(ms / 86_400_000)} d`;
}

/** @type {(time: number) => string} */
export const timeOfDay = (time) => new Date(time).toLocaleTimeString('en-GB');
