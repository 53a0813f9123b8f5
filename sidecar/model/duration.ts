// Durations as people write them: "250ms", "5s", "1.5m".

const UNITS: Record<string, number> = {
  d: 86_400_000,
  h: 3_600_000,
  m: 60_000,
  s: 1000,
  ms: 1,
  us: 0.001,
};

export const DURATION = /^(\d+(?:\.\d+)?) ?(d|h|m|s|ms|us)$/;

/** Milliseconds. Throws an error that shows the right form. */
export function parseDuration(text: string): number {
  if (text === '0') return 0;
  const parts = DURATION.exec(text);
  if (parts === null) {
    throw new Error(`"${text}" is not a duration; give a number and a unit, as in 250ms, 5s or 2m`);
  }
  return Math.round(Number(parts[1]) * UNITS[parts[2]] * 1e6) / 1e6;
}

export function formatDuration(milliseconds: number): string {
  if (milliseconds === 0) return '0s';
  const unit = ['d', 'h', 'm', 's'].find((name) => milliseconds % UNITS[name] === 0) ?? 'ms';
  return `${milliseconds / UNITS[unit]}${unit}`;
}
