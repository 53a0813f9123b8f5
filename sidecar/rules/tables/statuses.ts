// Which statuses count as a client's error, and which as a server's failure.

export interface CountedStatuses {
  readonly errors: ReadonlySet<number>;
  readonly failures: ReadonlySet<number>;
}

/** Each change is ranges with commas between. After "+" it adds, after "-" it removes, and else it replaces. */
export function changeStatuses(
  start: Iterable<number>,
  changes: readonly string[] = [],
): ReadonlySet<number> {
  const statuses = new Set(start);
  for (const change of changes) {
    if (!/^[+-]/.test(change)) statuses.clear();
    for (const range of change.replace(/^[+-]/, '').split(',')) {
      const [, first, last = first] = /^([1-5]\d\d)(?:-([1-5]\d\d))?$/.exec(range) ?? [];
      if (first === undefined || first > last)
        throw new Error(`"${range}" is not a status from 100 to 599, or a range of them`);
      for (let status = Number(first); status <= Number(last); status++) {
        if (change.startsWith('-')) statuses.delete(status);
        else statuses.add(status);
      }
    }
  }
  return statuses;
}

export const USUAL_STATUSES: CountedStatuses = {
  errors: changeStatuses([], ['400-499']),
  // A client can cause the other two at will.
  failures: changeStatuses([], ['500-599', '-501,505']),
};
