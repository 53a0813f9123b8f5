// What the C library asks of its host for os.time, os.date and os.clock.
import { compileStrftime } from '../../../rules/converters/strftime.js';
import type { Wasm } from './wasm.js';

const DAY = 86_400_000;
/** The integers of struct tm, in order. */
enum Field {
  Second,
  Minute,
  Hour,
  Day,
  Month,
  Year,
  Weekday,
  DayOfYear,
  Summer,
  Offset,
}

function localOffset(date: Date): number {
  return -60 * date.getTimezoneOffset();
}

export function timeImports(wasm: Wasm): Record<string, (...args: never[]) => unknown> {
  const get = (tm: number, field: Field): number => wasm.bytes.readInt32LE(tm + 4 * field);
  const fieldsOf = (tm: number): [number, number, number, number, number, number] => [
    get(tm, Field.Year) + 1900,
    get(tm, Field.Month),
    get(tm, Field.Day),
    get(tm, Field.Hour),
    get(tm, Field.Minute),
    get(tm, Field.Second),
  ];
  const fill = (tm: number, seconds: number, local: boolean): void => {
    const date = new Date(1000 * seconds);
    const offset = local ? localOffset(date) : 0;
    const wall = new Date(1000 * (seconds + offset));
    const winter = Math.min(
      ...[0, 6].map((month) => localOffset(new Date(date.getFullYear(), month))),
    );
    [
      wall.getUTCSeconds(),
      wall.getUTCMinutes(),
      wall.getUTCHours(),
      wall.getUTCDate(),
      wall.getUTCMonth(),
      wall.getUTCFullYear() - 1900,
      wall.getUTCDay(),
      Math.round((wall.getTime() - new Date(wall).setUTCMonth(0, 1)) / DAY),
      Number(local && offset > winter),
      offset,
    ].forEach((value, field) => wasm.bytes.writeInt32LE(value | 0, tm + 4 * field));
  };
  return {
    emscripten_date_now: () => Date.now(),
    _emscripten_get_now_is_monotonic: () => 1,
    _tzset_js: () => {},
    _gmtime_js: (seconds: bigint, tm: number) => fill(tm, Number(seconds), false),
    _localtime_js: (seconds: bigint, tm: number) => fill(tm, Number(seconds), true),
    _mktime_js(tm: number): bigint {
      const seconds = new Date(...fieldsOf(tm)).getTime() / 1000;
      if (Number.isNaN(seconds)) return -1n;
      fill(tm, seconds, true);
      return BigInt(seconds);
    },
    strftime(target: number, room: number, format: number, tm: number): number {
      const offset = get(tm, Field.Offset);
      const seconds = Date.UTC(...fieldsOf(tm)) / 1000 - offset;
      if (Number.isNaN(seconds)) return 0;
      const wall = new Date(1000 * (seconds + offset));
      const moment = { seconds, nanoseconds: 0, wall, minutesEast: offset / 60 };
      const text = compileStrftime(wasm.textAt(format), offset !== 0)(moment);
      if (text.length >= room) return 0;
      return wasm.bytes.write(`${text}\0`, target, 'latin1') - 1;
    },
  };
}
