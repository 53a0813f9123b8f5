// The numbers of this machine's users and groups.
import { readFileSync } from 'node:fs';

const DATABASES = { user: '/etc/passwd', group: '/etc/group' };

export type AccountKind = keyof typeof DATABASES;

/** A number stands for itself. Throws if there is no such name. */
export function accountId(kind: AccountKind, name: string): number {
  if (/^\d{1,9}$/.test(name)) return Number(name);
  const entries = readFileSync(DATABASES[kind], 'utf8')
    .split('\n')
    .map((line) => line.split(':'));
  const id = entries.find((fields) => fields[0] === name)?.[2];
  if (id !== undefined) return Number(id);
  throw new Error(`${DATABASES[kind]} has no ${kind} "${name}"; give its ${kind[0]}id`);
}
